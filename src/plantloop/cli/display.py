"""The commands' terminal output. No text from a scenario is read as markup."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from rich import progress as bars
from rich.console import Console
from rich.table import Table

from plantloop.core.plan import Plan
from plantloop.record.folder import RunFolder
from plantloop.record.report.formatting import METRICS, metric_text, milliseconds
from plantloop.runtime.progress import RunProgress

_BATCHES_AT_EACH_END = 2


class _Console(Console):
    def on_broken_pipe(self) -> None:
        # A run goes on when whoever read its output has gone.
        self.quiet = True


_out = _Console(markup=False, highlight=False, emoji=False)
_err = _Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(line: str = "", style: str | None = None) -> None:
    """Print a line to standard output, unwrapped so that paths can be copied."""
    with suppress(OSError):
        _out.print(line, style=style, soft_wrap=True)


def warn(line: str) -> None:
    """Print a line to standard error, above the progress bar if there is one."""
    with suppress(OSError):
        _err.print(line, soft_wrap=True)


def show_table(headings: Sequence[str], rows: Sequence[Sequence[str]], numbers: int = 0) -> None:
    """Print a table whose last ``numbers`` columns are aligned to the right."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for index, heading in enumerate(headings):
        is_number = index >= len(headings) - numbers
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    with suppress(OSError):
        _out.print(table)


@contextmanager
def live_progress(*columns: bars.ProgressColumn, **options: Any) -> Iterator[bars.Progress]:
    """Show progress bars on standard error. ``options`` are those of rich's Progress."""
    options.setdefault("redirect_stdout", False)
    bar = bars.Progress(*columns, console=_err, refresh_per_second=4, **options)
    bar.start()
    try:
        yield bar
    finally:
        with suppress(OSError):  # the terminal has been closed
            bar.stop()


@contextmanager
def progress_bar(plan: Plan) -> Iterator[Callable[[RunProgress], None]]:
    """Show a run's progress bar, and yield the function that updates it."""

    def update(progress: RunProgress) -> None:
        batch = f"batch {progress.batch}, " if plan.batches > 1 else ""
        where = f"{batch}t = {progress.time:.10g} s"
        if progress.samples:
            bar.start_task(task)
        bar.update(task, completed=progress.samples, description=progress.state, where=where)

    with live_progress(
        bars.TextColumn("{task.description:<8}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("samples  {task.fields[where]}", markup=False),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        redirect_stdout=_out.is_terminal,
    ) as bar:
        task = bar.add_task("starting", start=False, total=plan.total_samples, where="")
        yield update


def show_result(summary: dict[str, Any], folder: RunFolder) -> None:
    """Print how a run ended, its error metrics and timing, and where its report is."""
    timing = summary["timing"]
    status = summary["status"]
    ended = f"{status}: {summary['reason']}" if summary["reason"] else status
    say(f"{summary['scenario']}: {ended}", "bold" if status == "completed" else "bold red")
    for name, alarm in summary["alarms"].items():
        times = "once" if alarm["count"] == 1 else f"{alarm['count']:,} times"
        state = "unacknowledged" if name in summary["unacknowledged_alarms"] else "acknowledged"
        say(f"{alarm['priority']} alarm '{name}': raised {times}, {state}")
    headings = ["Output", "Batch", *METRICS.values()]
    rows = _metric_rows(summary)
    if rows:
        widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
        fits = sum(widths) + 2 * (len(widths) - 1) <= _out.width
        show_table(headings, rows if fits else _with_units_apart(rows), numbers=5)
    line = f"{summary['samples']} samples in {timing['wall_seconds']:.1f} s"
    if timing["loop_latency"]["p50"] is not None:
        line += f", median loop latency {milliseconds(timing['loop_latency']['p50'])}"
    say(f"{line}, missed deadlines: {timing['missed_deadlines']}")
    say(f"Report: {folder.report}")


def _metric_rows(summary: dict[str, Any]) -> list[list[str]]:
    return [
        [tag, str(figures["batch"])]
        + [metric_text(name, figures[name], summary["units"][tag]) for name in METRICS]
        for tag, batches in summary["metrics"].items()
        for index, figures in enumerate(batches)
        if min(index, len(batches) - 1 - index) < _BATCHES_AT_EACH_END
    ]


def _with_units_apart(rows: list[list[str]]) -> list[list[str]]:
    """Give each output a row of its own for the units, which makes the table narrower."""
    narrow: list[list[str]] = []
    for place, (tag, batch, *cells) in enumerate(rows):
        figures, _, units = zip(*(cell.partition(" ") for cell in cells), strict=True)
        if place == 0 or tag != rows[place - 1][0]:
            narrow.append([tag, "", *units])
        narrow.append(["", batch, *figures])
    return narrow
