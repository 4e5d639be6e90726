"""Figures of many lines, for the reports of commands that make many runs."""

from collections.abc import Callable

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from plantloop.record.plots import render

COLOURS = ("#1f5fa8", "#d1731a", "#2b7a4b", "#b3261e", "#7a4fa3", "#1a9aa8", "#8a6d3b", "#777777")


def render_figure(draw: Callable[[Figure], None]) -> str:
    """Return a figure as SVG text, or "" if nothing was drawn. It starts out 10 by 4 inches."""

    def styled(figure: Figure) -> None:
        figure.set_size_inches(10, 4)
        # This lasts only as long as the report's style, within which it is set.
        matplotlib.rcParams["axes.prop_cycle"] = cycler(color=COLOURS)
        draw(figure)

    return render(styled)
