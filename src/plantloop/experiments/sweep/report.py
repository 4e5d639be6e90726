"""Writes a sweep's ``results.csv`` and ``report.html`` from its state."""

import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from plantloop.experiments.sweep import plots
from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.ranking import BestValue, Ranking
from plantloop.experiments.sweep.state import SweepState
from plantloop.experiments.sweep.table import as_text, figure_names, write_table
from plantloop.record.folder import replacing
from plantloop.record.report import formatting
from plantloop.record.report.figures import render
from plantloop.record.report.page import render_page

TABLE_FILE = "results.csv"
REPORT_FILE = "report.html"

_MAX_TABLED = 200
_MAX_PLOTTED = 1000
_MAX_HEADLINES = 4


@dataclass
class SweepSummary:
    """The totals of a sweep.

    Attributes:
        statuses: The number of cases with each status.
        headlines: The label of each figure that is shown, by the name of its column.
        best: For each IAE among them, the values with which it is least.
        incomplete: The first cases that did not complete.
    """

    statuses: Counter[str] = field(default_factory=Counter)
    headlines: dict[str, str] = field(default_factory=dict)
    best: dict[str, BestValue] = field(default_factory=dict)
    incomplete: dict[int, SweepRow] = field(default_factory=dict)

    def take(self, case: int, row: SweepRow) -> None:
        """Count a case."""
        self.statuses[row.status] += 1
        if row.status != "completed" and len(self.incomplete) < _MAX_TABLED:
            self.incomplete[case] = row
        if not self.headlines:
            self.headlines = _headlines(row)

    def tally(self, size: int) -> str:
        """Return the number of cases with each status, in words."""
        counts = self.statuses + Counter({"not run": size - self.statuses.total()})
        words = ("completed", "tripped", "failed", "not run")
        return ", ".join(f"{counts[word]:,} {word}" for word in words if counts[word])


def write_results(state: SweepState) -> SweepSummary:
    """Bring both files up to date with the cases that have run."""
    grid = state.sweep.grid
    summary = SweepSummary()
    with replacing(state.folder / TABLE_FILE) as file:
        write_table(file, grid, figure_names(state.rows()), state.rows())

    plotted = set(random.Random(0).sample(grid.cases, min(grid.size, _MAX_PLOTTED)))
    tabled: dict[int, plots.SweepPoint] = {}
    points = []
    traced = {}
    ranking = Ranking(grid)
    for case, row in state.rows():
        summary.take(case, row)
        ranking.take(case, row)
        point = plots.SweepPoint(grid.values(case), row)
        if case in plotted and row.status != "failed":
            points.append(point)
        if len(tabled) < _MAX_TABLED:
            tabled[case] = point
        if row.traces:
            traced[case] = point
    summary.best = {name: best for name in summary.headlines if (best := ranking.best(name))}
    page = render_page(
        "plantloop.experiments.sweep",
        "page.html.jinja",
        state=state,
        grid=grid,
        summary=summary,
        chosen_keys=ranking.keys,
        tabled=tabled,
        short_keys=plots.short_keys(grid.keys),
        as_text=as_text,
        max_plotted=_MAX_PLOTTED,
        effects=render(partial(plots.draw_effects, grid, points, summary.headlines)),
        traces=render(partial(plots.draw_traces, traced)),
    )
    with replacing(state.folder / REPORT_FILE) as file:
        file.write(page)
    return summary


def _headlines(row: SweepRow) -> dict[str, str]:
    """Choose the control errors, or without set points the final values."""
    labels = {
        f"{tag}_iae": f"IAE of {tag} ({formatting.metric_text('iae', 0, unit)[2:]})"
        for tag, unit in row.units.items()
        if f"{tag}_iae" in row.figures
    } or {
        f"{tag}_final": f"Final {tag} ({formatting.unit_label(unit)})".replace(" ()", "")
        for tag, unit in row.units.items()
        if f"{tag}_final" in row.figures
    }
    return dict(list(labels.items())[:_MAX_HEADLINES])
