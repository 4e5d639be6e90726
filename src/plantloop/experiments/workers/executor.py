"""The one interface through which sweeps, studies and soaks hand out their work."""

import itertools
import os
import queue
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from plantloop.experiments.workers.file_bundle import FileBundle
from plantloop.experiments.workers.pool import WorkerPool, WorkerTask
from plantloop.runtime.stop_signals import POLL_SECONDS

Key = TypeVar("Key")


class TaskExecutor(ABC):
    """Runs tasks side by side. ``close`` ends whatever still runs.

    Attributes:
        slots: The number of tasks that run at one time.
        on_progress: Gets the tasks' progress reports, from any thread.
    """

    def __init__(self, slots: int) -> None:
        self.slots = slots
        self.on_progress: Callable[[Any], None] = lambda _: None

    def run(
        self, tasks: Iterable[tuple[Key, WorkerTask]], bundle: FileBundle
    ) -> Iterator[tuple[Key, Any]]:
        """Yield each key with its task's result or a TaskFailure, as they finish.

        Tasks are taken only as workers become free, so any number of them needs little memory.
        """
        waiting = iter(tasks)
        running: dict[Any, Key] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                for key, task in itertools.islice(waiting, max(2 * self.slots - len(running), 0)):
                    running[future := self.submit(task, bundle)] = key
                    future.add_done_callback(done.put)
                if not running:
                    return
                with suppress(queue.Empty):
                    future = done.get(timeout=POLL_SECONDS)
                    result = self.result(future)
                    yield running.pop(future), result
                self.refresh_workers()
        finally:
            for future in running:
                future.cancel()

    @abstractmethod
    def submit(self, task: WorkerTask, bundle: FileBundle) -> Any:
        """Return a future for a task."""

    def result(self, future: Any) -> Any:
        """Return the result of a finished future."""
        return future.result()

    def refresh_workers(self) -> None:  # noqa: B027 - local workers are fixed
        """Notice workers that have come or gone. It is called after each result too."""

    @abstractmethod
    def close(self) -> None:
        """End every worker process."""


class LocalExecutor(TaskExecutor):
    """Processes on this computer, started as they are needed. They find its files in place."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pool = WorkerPool()
        self._threads = ThreadPoolExecutor(count)

    def submit(self, task: WorkerTask, bundle: FileBundle) -> Any:
        return self._threads.submit(self._pool.run, task, FileBundle(), self.on_progress)

    def close(self) -> None:
        self._pool.end()
        self._threads.shutdown(cancel_futures=True)


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
