"""Renders ``report.html``: one page with no script and nothing fetched."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from plantloop.logs import LEVELS
from plantloop.record import batch_plots, campaign, plots, wording
from plantloop.record.data import RunData

_MOST_EVENTS = 500
_MOST_TABLED_BATCHES = 30


def render_report(run: RunData, summary: dict[str, Any]) -> str:
    """Return the page. Everything but the figures is escaped; matplotlib escapes their text."""
    pages = Environment(
        loader=PackageLoader("plantloop.record", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # Where there are too many events, the most serious are the ones to keep.
    ranked = sorted(range(len(run.events)), key=lambda index: -LEVELS[run.events[index].level])
    batches = list(run.batch_rows())
    return pages.get_template("report.html.jinja").render(
        header=run.header,
        summary=summary,
        events=[run.events[index] for index in sorted(ranked[:_MOST_EVENTS])],
        event_count=len(run.events),
        trends=plots.trends(run),
        batch_errors=batch_plots.errors_by_batch(run),
        overlaid=batch_plots.overlaid_batches(run),
        overlaid_count=min(len(batches), batch_plots.MOST_OVERLAID),
        tabled=set(campaign.choose_batches(batches, _MOST_TABLED_BATCHES)),
        end_errors=campaign.end_errors(run) if len(batches) > 1 else {},
        histograms=plots.timing_histograms(run),
        wording=wording,
    )
