"""The worker processes of one computer, be it this one or one of a cluster.

Every task runs in such a process, on a cluster too. So BLAS has one thread everywhere, a case that
crashes or hangs takes nothing else with it, and no two cases share an interpreter at one time.
"""

import math
import os
import pickle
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

from plantloop.experiments.workers.file_bundle import FileBundle
from plantloop.experiments.workers.worker_main import WorkerContext
from plantloop.runtime.spawning import ONE_THREAD, ending, spawn

_POLL_SECONDS = 0.2


@dataclass(frozen=True)
class WorkerTask:
    """A call of a module's function, with wall seconds for it, and tries should its worker die."""

    function: Callable[[Any, WorkerContext], Any]
    argument: Any
    timeout: float = math.inf
    tries: int = 3


@dataclass(frozen=True)
class TaskFailure:
    """Stands for the result of a task that never gave one."""

    reason: str


class _Process:
    def __init__(self) -> None:
        self._scratch = tempfile.mkdtemp(prefix="plantloop-")
        environment = os.environ | ONE_THREAD | {"TMPDIR": self._scratch}
        self.popen = spawn(
            "plantloop.experiments.workers.worker_main", [self._scratch], environment
        )
        self.inbox: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.checksums: dict[str, str] = {}
        self._sending = threading.Lock()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def send(self, message: Any) -> None:
        assert self.popen.stdin is not None
        with self._sending, suppress(OSError, ValueError):  # it has ended
            self.popen.stdin.write(pickle.dumps(message))
            self.popen.stdin.flush()

    def end(self) -> None:
        """Kill it, with whatever it has started."""
        family = []
        if self.popen.poll() is None:
            with suppress(psutil.Error):
                family = psutil.Process(self.popen.pid).children(recursive=True)
        for process in family:
            with suppress(psutil.Error):
                process.kill()
        self.popen.kill()
        self._listener.join(5)

    def _listen(self) -> None:
        assert self.popen.stdout is not None
        assert self.popen.stdin is not None
        try:
            with self.popen.stdout as replies, suppress(EOFError, pickle.UnpicklingError):
                while True:
                    self.inbox.put(pickle.load(replies))
        finally:
            with self._sending, suppress(OSError):
                self.popen.stdin.close()
            status = self.popen.wait()
            shutil.rmtree(self._scratch, ignore_errors=True)
            self.inbox.put(("exit", status))


class WorkerPool:
    """Keeps a process for each thread that calls ``run`` at one time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._busy: set[_Process] = set()
        self._ended = self._stop_asked = False

    def run(
        self,
        task: WorkerTask,
        bundle: FileBundle,
        on_news: Callable[[Any], None],
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> Any:
        """Return a task's result or a Lost, or raise the PlantloopError that it raised."""
        fate = "was ended"
        for _ in range(task.tries):
            if (process := self._take()) is None:
                break
            fresh = bundle if bundle.checksums != process.checksums else None
            process.checksums = bundle.checksums
            process.send((task.function, task.argument, fresh))
            if self._stop_asked:
                process.send("stop")
            kind, content = _await_reply(process, task, on_news, is_cancelled)
            if kind == "lost":
                process.end()
            with self._lock:
                self._busy.discard(process)
                self._idle.append(process)
            if kind == "error":
                raise content
            if kind != "exit":
                return content
            fate = f"ended with {ending(content)}"
        return TaskFailure(
            f"its worker process {fate}" + f", in {task.tries} tries" * (task.tries > 1)
        )

    def ask_to_stop(self) -> None:
        """Ask each task, running or yet to come, to finish early."""
        self._stop_asked = True
        for process in list(self._busy):
            process.send("stop")

    def end(self) -> None:
        with self._lock:
            self._ended, processes = True, [*self._idle, *self._busy]
        for process in processes:
            process.end()

    def _take(self) -> _Process | None:
        with self._lock:
            if self._ended:
                return None
            self._idle = [each for each in self._idle if each.popen.poll() is None]
            process = self._idle.pop() if self._idle else _Process()
            self._busy.add(process)
            return process


def _await_reply(
    process: _Process,
    task: WorkerTask,
    on_news: Callable[[Any], None],
    is_cancelled: Callable[[], bool],
) -> tuple[str, Any]:
    deadline = math.inf  # a process's own start does not count
    while not is_cancelled():
        if time.monotonic() > deadline:
            return "lost", TaskFailure(f"it took longer than {task.timeout:g} s")
        with suppress(queue.Empty):
            kind, content = process.inbox.get(timeout=_POLL_SECONDS)
            if kind == "started":
                deadline = time.monotonic() + task.timeout
            elif kind == "news":
                on_news(content)
            else:
                return kind, content
    return "lost", TaskFailure("it was cancelled")
