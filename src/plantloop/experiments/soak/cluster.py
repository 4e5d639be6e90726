"""A soak whose loops are spread over the workers of a cluster."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from plantloop.experiments.soak.result import LoopResult, WorkerResult
from plantloop.experiments.soak.runner import SoakRunner, SoakStatus
from plantloop.experiments.soak.settings import SoakSettings, check_memory, loop_scenario
from plantloop.experiments.workers.dask_executor import DaskExecutor
from plantloop.experiments.workers.file_bundle import anchored, pack, write_files
from plantloop.experiments.workers.pool import TaskFailure, WorkerTask
from plantloop.experiments.workers.worker_main import WorkerContext
from plantloop.scenario.document import Document

_PROGRESS_SECONDS = 0.5
_PHASES = ("starting", "running", "settling", "stopping", "checking")


def open_cluster(address: str, warn: Callable[[str], None]) -> DaskExecutor:
    """Connect to a scheduler, and wait until it has a worker."""
    cluster = DaskExecutor(address, warn)
    try:
        while not cluster.addresses:
            time.sleep(_PROGRESS_SECONDS)
            cluster.refresh_workers()
    except BaseException:
        cluster.close()
        raise
    return cluster


def soak_on_cluster(
    settings: SoakSettings,
    endless: Document,
    folder: Path,
    cluster: DaskExecutor,
    on_status: Callable[[SoakStatus], None],
) -> list[WorkerResult]:
    """Divide the loops among the workers, and copy their run folders back.

    A worker that dies is a breach. Starting its loops anew elsewhere would hide that.
    """
    count = min(len(cluster.addresses), settings.loops)
    statuses: dict[int, SoakStatus] = {}

    def on_progress(progress: Sequence[Any]) -> None:
        statuses[progress[0]] = SoakStatus(*progress[1:])
        phases, seconds, *counts = zip(*statuses.values(), strict=True)
        on_status(SoakStatus(min(phases, key=_PHASES.index), min(seconds), *map(sum, counts)))

    cluster.on_progress = on_progress
    scenario = anchored(endless, Path())
    parts = [range(first, settings.loops + 1, count) for first in range(1, count + 1)]
    tasks = [(part, WorkerTask(_run_loops, (settings, part, scenario), tries=1)) for part in parts]
    results = []
    for part, reply in cluster.run(tasks, pack([scenario])):
        if isinstance(reply, TaskFailure):
            loops = [LoopResult.missing(n, settings.loop_name(n), reply.reason) for n in part]
            reply = (WorkerResult(loops, 0, 0, 0, False), {})
        results.append(reply[0])
        write_files(folder, reply[1])
    return results


def _run_loops(
    job: tuple[SoakSettings, range, Document], context: WorkerContext
) -> tuple[WorkerResult, dict[str, bytes]]:
    settings, numbers, scenario = job
    endless = context.with_local_paths(scenario)
    check_memory(loop_scenario(endless, 1), len(numbers))
    reported_at = 0.0

    def report(status: SoakStatus) -> None:
        nonlocal reported_at
        if time.monotonic() - reported_at >= _PROGRESS_SECONDS:
            reported_at = time.monotonic()
            context.report_progress([numbers[0], *status])

    with TemporaryDirectory(dir=context.scratch) as scratch:
        runner = SoakRunner(settings, numbers, endless, Path(scratch), report)
        context.when_asked_to_stop(runner.stop)
        return runner.run(), context.collect_files(Path(scratch))
