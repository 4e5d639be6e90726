"""Renders ``report.html``: one page with no script and nothing fetched."""

from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from plantloop.record.digest import RunDigest
from plantloop.record.report import batch_plots, formatting, plots
from plantloop.record.report.batches import (
    MAX_OVERLAID,
    batch_durations,
    choose_batches,
    end_errors,
)
from plantloop.record.report.figures import render

_MAX_TABLED_BATCHES = 30


def render_page(package: str, template: str, **values: Any) -> str:
    """Fill a package's template, which may extend ``base.html.jinja``.

    Everything but the figures is escaped; matplotlib escapes their text.
    """
    loaders = [PackageLoader(each, ".") for each in (package, "plantloop.record.report")]
    pages = Environment(
        loader=ChoiceLoader(loaders),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(template).render(formatting=formatting, **values)


def render_report(digest: RunDigest) -> str:
    """Return the page of one run."""
    run = digest.decimated
    summary = digest.summary
    batches = list(run.batch_rows())
    return render_page(
        "plantloop.record.report",
        "report.html.jinja",
        header=run.header,
        summary=summary,
        events=run.events,
        event_count=digest.event_count,
        trends=render(plots.draw_trends, digest),
        left_out=[column.name for column in plots.all_panels(run)[plots.MAX_PANELS :]],
        is_decimated=summary["samples"] > len(run.table),
        batch_errors=batch_plots.errors_by_batch(digest),
        overlaid=render(batch_plots.draw_overlay, run) if len(batches) > 1 else "",
        overlaid_count=min(len(batches), MAX_OVERLAID),
        tabled=set(choose_batches(batches, _MAX_TABLED_BATCHES)),
        end_errors=end_errors(run, bool(summary["steps"])) if len(batches) > 1 else {},
        durations=batch_durations(run) if summary["steps"] and len(batches) > 1 else {},
        histograms=render(plots.draw_timing, digest.spreads),
    )
