"""Renders the page of ``plantloop reproduce``, in the look of a run's report."""

from typing import Any

from plantloop.experiments.studies import verdicts
from plantloop.experiments.studies.study import StudyPlot
from plantloop.record.report import page
from plantloop.record.report.figures import render


def render_plot(plot: StudyPlot) -> str:
    """Return a study's plot as SVG text."""
    return render(plot.draw)


def render_page(**content: Any) -> str:
    """Return the page."""
    return page.render_page(
        "plantloop.experiments.studies", "page.html.jinja", verdicts=verdicts, **content
    )
