"""The options, workers and progress bar that ``sweep``, ``reproduce`` and ``soak`` share."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import progress as bars

from plantloop.cli import display
from plantloop.core.errors import InputError

if TYPE_CHECKING:
    from plantloop.experiments.workers.executor import TaskExecutor

MAX_WORKERS = 512

Folder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A new or empty folder. Default: a new one under runs/."),
]
WorkerCount = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many processes on this computer. Default: one per core."),
]
OverOpcua = Annotated[
    bool, typer.Option("--opcua", help="Run as processes over OPC UA: slower, the same numbers.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a Dask cluster, as in tcp://127.0.0.1:8786."),
]


def open_workers(count: int | None, scheduler: str | None) -> "TaskExecutor":
    """Return the workers that ``--workers`` and ``--scheduler`` ask for."""
    from plantloop.experiments.workers.dask_executor import DaskExecutor
    from plantloop.experiments.workers.executor import LocalExecutor, usable_cores

    if count is not None and scheduler is not None:
        raise InputError("a cluster has its own workers; give --workers or --scheduler, not both")
    if count is not None and not 1 <= count <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {count}")
    if scheduler is None:
        return LocalExecutor(count or usable_cores())
    return DaskExecutor(scheduler, display.warn)


def counting_bar(title: str, things: str) -> AbstractContextManager[bars.Progress]:
    """Return a progress bar that counts things."""
    return display.live_progress(
        bars.TextColumn(title.replace("{", "{{").replace("}", "}}"), markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn(things),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn("{task.description}", markup=False),
    )
