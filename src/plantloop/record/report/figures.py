"""The style of every figure, and its conversion to SVG text."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

BLUE = "#1f5fa8"
PALE_BLUE = "#8fb4dd"
GREEN = "#2b7a4b"
PALE_GREEN = "#9ccbb0"
GREY = "#333333"
ORANGE = "#d1731a"
RED = "#b3261e"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#7a4fa3", "#1a9aa8", "#8a6d3b", "#777777")
STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "plantloop",
    "text.parse_math": False,  # units and names are the user's text
    "font.size": 9.5,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
}

_PATH = re.compile(r'<path d="[^"]*"')


def render(draw: Callable[..., None], *arguments: Any) -> str:
    """Call ``draw(figure, *arguments)``, and return an SVG element, or "" if it drew nothing."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure((10, 4), layout="constrained")
        draw(figure, *arguments)
        if not figure.axes:
            return ""
        text = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=metadata)
    svg = text.getvalue()
    return _PATH.sub(_shortened, svg[svg.index("<svg") :])


def _shortened(path: re.Match[str]) -> str:
    # A tenth of a point is finer than any screen, and halves a long run's page.
    return re.sub(r"(\.\d)\d+", r"\1", path[0]).replace(" \nL ", "L")
