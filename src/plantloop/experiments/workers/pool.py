"""The worker processes of one computer, which is this one or a node of a cluster.

Every task runs in such a process, on a cluster too. So BLAS has one thread everywhere, a case that
crashes or hangs takes nothing else with it, and no two cases share an interpreter at one time.
"""

import math
import queue
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from plantloop.experiments.workers import worker_main
from plantloop.experiments.workers.file_bundle import FileBundle
from plantloop.runtime.child_process import ONE_THREAD, ChildProcess, describe_exit
from plantloop.runtime.parent_pipe import Message
from plantloop.runtime.stop_signals import POLL_SECONDS


@dataclass(frozen=True)
class WorkerTask:
    """A function call for a worker. ``timeout`` is wall seconds; ``tries`` counts worker deaths."""

    function: Callable[[Any, worker_main.WorkerContext], Any]
    argument: Any
    timeout: float = math.inf
    tries: int = 3


@dataclass(frozen=True)
class TaskFailure:
    """The reason for which a task gave no result."""

    reason: str


class _WorkerProcess(ChildProcess):
    """A worker with its scratch folder. ``checksums`` are those of the files that it has."""

    def __init__(self) -> None:
        self.inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self.checksums: dict[str, str] = {}
        scratch = self._scratch = tempfile.mkdtemp(prefix="plantloop-")
        environment = ONE_THREAD | {"TMPDIR": scratch}
        super().__init__([scratch], self._post, None, worker_main.__name__, environment, True)

    def end(self, timeout: float = 0) -> None:
        """Kill the worker and the processes that it has started."""
        with suppress(psutil.Error):
            descendants = psutil.Process(self.pid).children(True) if self.is_running else []
            for process in descendants:
                with suppress(psutil.Error):
                    process.kill()
        super().end(timeout)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _post(self, message: Message) -> None:
        if "exit" in message:
            shutil.rmtree(self._scratch, ignore_errors=True)
        self.inbox.put(message)

    def await_reply(
        self, timeout: float, on_progress: Callable[[Any], None], is_cancelled: Callable[[], bool]
    ) -> Message:
        """Return the message that ends a task. Kill the worker if the task is late or cancelled."""
        deadline = math.inf  # the start of the process does not count
        while not (cancelled := is_cancelled()) and time.monotonic() <= deadline:
            with suppress(queue.Empty):
                message = self.inbox.get(timeout=POLL_SECONDS)
                if "started" in message:
                    deadline = time.monotonic() + timeout
                elif "progress" in message:
                    on_progress(message["progress"])
                else:
                    return message
        self.end()
        reason = "it was cancelled" if cancelled else f"it took longer than {timeout:g} s"
        return {"result": TaskFailure(reason)}


class WorkerPool:
    """Keeps a process for each thread that calls ``run`` at one time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_WorkerProcess] = []
        self._busy: set[_WorkerProcess] = set()
        self._ended = self._stop_asked = False

    def run(
        self,
        task: WorkerTask,
        bundle: FileBundle,
        on_progress: Callable[[Any], None],
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> Any:
        """Return a task's result or a TaskFailure, or raise the PlantloopError that it raised."""
        ending = "was ended"
        for _ in range(task.tries):
            if (process := self._take()) is None:
                break
            new_files = bundle if bundle.checksums != process.checksums else None
            process.checksums = bundle.checksums
            process.send(task=(task.function, task.argument, new_files))
            if self._stop_asked:
                process.send(stop=True)
            reply = process.await_reply(task.timeout, on_progress, is_cancelled)
            with self._lock:
                self._busy.discard(process)
                self._idle.append(process)
            if "error" in reply:
                raise reply["error"]
            if "result" in reply:
                return reply["result"]
            ending = f"ended with {describe_exit(reply['exit'])}"
        tries = f", in {task.tries} tries" if task.tries > 1 else ""
        return TaskFailure(f"its worker process {ending}{tries}")

    def ask_to_stop(self) -> None:
        """Ask each task, running or yet to come, to finish early."""
        self._stop_asked = True
        for process in list(self._busy):
            process.send(stop=True)

    def end(self) -> None:
        """Kill every worker, and start no more."""
        with self._lock:
            self._ended = True
            processes = [*self._idle, *self._busy]
        for process in processes:
            process.end()

    def _take(self) -> _WorkerProcess | None:
        with self._lock:
            if self._ended:
                return None
            self._idle = [each for each in self._idle if each.is_running]
            process = self._idle.pop() if self._idle else _WorkerProcess()
            self._busy.add(process)
            return process
