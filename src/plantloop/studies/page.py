"""Renders the page of ``plantloop reproduce``, in the look of a run's report."""

from typing import Any

from plantloop.record import report
from plantloop.record.figures import render
from plantloop.studies import verdicts
from plantloop.studies.study import Plot


def render_plot(plot: Plot) -> str:
    """Return a study's plot as SVG text."""
    return render(plot.draw)


def render_page(**content: Any) -> str:
    """Return the page."""
    return report.render_page("plantloop.studies", "page.html.jinja", verdicts=verdicts, **content)
