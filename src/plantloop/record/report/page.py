"""Renders ``report.html``: one page with no script and nothing fetched."""

from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from plantloop.record.digest import RunDigest
from plantloop.record.report import batch_plots, formatting, plots
from plantloop.record.report import batches as campaign

_MAX_TABLED_BATCHES = 30


def render_page(package: str, template: str, **values: Any) -> str:
    """Fill a package's template, which may extend ``base.html.jinja``.

    Everything but the figures is escaped; matplotlib escapes their text.
    """
    pages = Environment(
        loader=ChoiceLoader(
            [PackageLoader(each, ".") for each in (package, "plantloop.record.report")]
        ),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template(template).render(formatting=formatting, **values)


def render_report(digest: RunDigest) -> str:
    """Return the page of one run."""
    run, summary = digest.thinned, digest.summary
    batches = list(run.batch_rows())
    return render_page(
        "plantloop.record.report",
        "report.html.jinja",
        header=run.header,
        summary=summary,
        events=run.events,
        event_count=digest.event_count,
        trends=plots.trends(run),
        left_out=[column.name for column in plots.all_panels(run)[plots.MAX_PANELS :]],
        is_thinned=summary["samples"] > len(run.table),
        batch_errors=batch_plots.errors_by_batch(digest),
        overlaid=batch_plots.overlaid_batches(run),
        overlaid_count=min(len(batches), campaign.MAX_OVERLAID),
        tabled=set(campaign.choose_batches(batches, _MAX_TABLED_BATCHES)),
        end_errors=campaign.end_errors(run) if len(batches) > 1 else {},
        histograms=plots.timing_histograms(digest.spreads),
    )
