"""A soak whose loops are spread over the workers of a cluster."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from plantloop.experiments.soak.result import LoopResult, WorkerResult
from plantloop.experiments.soak.runner import SoakRunner, SoakStatus, loop_folder
from plantloop.experiments.soak.settings import SoakSettings, loop_scenario, require_memory
from plantloop.experiments.workers.dask_executor import DaskExecutor
from plantloop.experiments.workers.file_bundle import anchored, pack, write_files
from plantloop.experiments.workers.pool import TaskFailure, WorkerTask
from plantloop.experiments.workers.worker_main import WorkerContext
from plantloop.scenario.document import Document

_NEWS_SECONDS = 0.5
_PHASES = ("starting", "running", "settling", "stopping", "checking")


def open_cluster(address: str, warn: Callable[[str], None]) -> DaskExecutor:
    """Connect to a scheduler, and wait until it has a worker."""
    cluster = DaskExecutor(address, warn)
    try:
        while not cluster.addresses:
            time.sleep(_NEWS_SECONDS)
            cluster.look_around()
    except BaseException:
        cluster.close()
        raise
    return cluster


def soak_on_cluster(
    order: SoakSettings,
    endless: Document,
    folder: Path,
    cluster: DaskExecutor,
    on_status: Callable[[SoakStatus], None],
) -> list[WorkerResult]:
    """Give each worker its share of the loops, and bring their run folders back.

    A worker that dies is a breach. Starting its loops anew elsewhere would hide that.
    """
    count = min(len(cluster.addresses), order.loops)
    statuses: dict[int, SoakStatus] = {}

    def on_news(news: Sequence[Any]) -> None:
        statuses[news[0]] = SoakStatus(*news[1:])
        phases, seconds, *counts = zip(*statuses.values(), strict=True)
        on_status(SoakStatus(min(phases, key=_PHASES.index), min(seconds), *map(sum, counts)))

    cluster.on_news, scenario = on_news, anchored(endless, Path())
    parts = [range(first, order.loops + 1, count) for first in range(1, count + 1)]
    tasks = [(part, WorkerTask(_soak_share, (order, part, scenario), tries=1)) for part in parts]
    shares = []
    for part, reply in cluster.run(tasks, pack([scenario])):
        if isinstance(reply, TaskFailure):
            lost = [
                LoopResult.lost(number, loop_folder(folder, order, number).name, reply.reason)
                for number in part
            ]
            reply = (WorkerResult(lost, 0, 0, 0, False), {})
        shares.append(reply[0])
        write_files(folder, reply[1])
    return shares


def _soak_share(
    job: tuple[SoakSettings, range, Document], place: WorkerContext
) -> tuple[WorkerResult, dict[str, bytes]]:
    order, numbers, endless = job[0], job[1], place.here(job[2])
    require_memory(loop_scenario(endless, 1), len(numbers))
    told_at = 0.0

    def tell(status: SoakStatus) -> None:
        nonlocal told_at
        if time.monotonic() - told_at >= _NEWS_SECONDS:
            told_at = time.monotonic()
            place.notify([numbers[0], *status])

    with TemporaryDirectory(dir=place.scratch) as scratch:
        supervisor = SoakRunner(order, numbers, endless, Path(scratch), tell)
        place.when_asked_to_stop(supervisor.stop)
        return supervisor.run(), place.bring_home(Path(scratch))
