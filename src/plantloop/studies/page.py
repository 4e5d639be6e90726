"""Renders the page of ``plantloop reproduce``, in the look of a run's report."""

from importlib.resources import files
from typing import Any, cast

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from plantloop.record.data import RunData
from plantloop.record.plots import _render
from plantloop.studies import verdicts
from plantloop.studies.study import Plot

_COLOURS = ("#1f5fa8", "#d1731a", "#2b7a4b", "#b3261e", "#7a4fa3", "#1a9aa8", "#8a6d3b", "#777777")


def render_plot(plot: Plot) -> str:
    """Return a study's plot as SVG text."""

    def draw(figure: Figure, _: RunData) -> None:
        figure.set_size_inches(10, 4)
        # This lasts only as long as the report's style, within which it is set.
        matplotlib.rcParams["axes.prop_cycle"] = cycler(color=_COLOURS)
        plot.draw(figure)

    return _render(draw, cast(RunData, None))


def render_page(**content: Any) -> str:
    """Return the page. Everything but the figures is escaped; matplotlib escapes their text."""
    run_report = files("plantloop.record").joinpath("report.html.jinja").read_text("utf-8")
    style = run_report.partition("<style>")[2].partition("</style>")[0]
    loader = PackageLoader("plantloop.studies", ".")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    return pages.get_template("page.html.jinja").render(content, style=style, verdicts=verdicts)
