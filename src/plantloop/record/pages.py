"""Figures and pages in the look of a run's report, for commands that make many runs."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any, cast

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from plantloop.record.data import RunData
from plantloop.record.plots import _render

COLOURS = ("#1f5fa8", "#d1731a", "#2b7a4b", "#b3261e", "#7a4fa3", "#1a9aa8", "#8a6d3b", "#777777")


def render_figure(draw: Callable[[Figure], None]) -> str:
    """Return a figure as SVG text, or "" if nothing was drawn."""

    def styled(figure: Figure, _: RunData) -> None:
        figure.set_size_inches(10, 4)
        # This lasts only as long as the report's style, within which it is set.
        matplotlib.rcParams["axes.prop_cycle"] = cycler(color=COLOURS)
        draw(figure)

    return _render(styled, cast(RunData, None))


def render_template(package: str, **content: Any) -> str:
    """Fill in a package's ``page.html.jinja``. All is escaped but what it marks as safe."""
    run_report = files("plantloop.record").joinpath("report.html.jinja").read_text("utf-8")
    style = run_report.partition("<style>")[2].partition("</style>")[0]
    loader = PackageLoader(package, ".")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return pages.get_template("page.html.jinja").render(content, style=style)
