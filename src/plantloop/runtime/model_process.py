"""The server's handle on a model that runs in a process of its own."""

import math
import pickle
import queue
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from plantloop.core.errors import ContractError, DivergenceError
from plantloop.core.logs import Log
from plantloop.core.plant import DetachedModel
from plantloop.core.signals import BadQuality
from plantloop.runtime.child_process import ChildProcess, describe_exit
from plantloop.runtime.parent_pipe import Message

MAX_WAIT_SECONDS = 0.25
"""The clock waits for a twin's readings this long, or half a period if that is less."""
FIRST_READINGS_TIMEOUT = 10.0
"""The wait for the first readings. The hardware is safe then, and the server not yet listening."""
CALL_TIMEOUT = 10.0
"""A twin hangs if one call takes this long, or three periods if that is more."""
LONG_CALL_TIMEOUT = 60.0
"""The same for a reset, which may load an FMU, and for a model that is the plant."""
MAX_MEMORY_SHARE = 0.5
"""The share of the memory that is free at the start by which the model may grow."""

_MAX_MISSES = 3
_MAX_CALLS_PER_MESSAGE = 200
_WATCH_SECONDS = 0.25
_LATE_SECONDS = 1.0


class DetachedModelError(ContractError):
    """A model's failure in words that are complete, with the user's file and line if known."""


class ModelProcess(DetachedModel):
    """Queues the engine's calls, none of which is ever dropped, and watches the model's process.

    Threads of its own write to the process and end it, so the engine's thread waits for neither.

    Args:
        table: The resolved scenario's ``[plant]``.
        folder: The run's folder.
        period: Wall seconds per sample.
        log: Gets the process's id, and the traceback of a failure.
    """

    def __init__(self, table: Mapping[str, Any], folder: Path, period: float, log: Log) -> None:
        super().__init__(None)
        self._period = period
        self._wait = min(MAX_WAIT_SECONDS, period / 2)
        self._log = log
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._outbox: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._unsent: list[tuple[Any, ...]] = []
        # Calls are numbered from 1.
        self._sent = self._done = self._last_reset = self._request = 0
        self._readings: Mapping[str, float | BadQuality] = {}
        self._requested_at = self._first_miss_at = math.inf
        self._misses = 0
        self._is_plant = False
        self._busy_seconds = self._silent_seconds = 0.0
        self._gain_mark: tuple[float, int] | None = None
        self._child: ChildProcess | None = None
        try:
            module = "plantloop.runtime.model_main"
            self._child = ChildProcess([], self._receive, None, module, pickled=True)
        except OSError as error:
            self._fail(f"its process cannot be started: {error}")
            return
        log.debug("started a process", role="model", pid=self._child.pid)
        timeout = max(LONG_CALL_TIMEOUT, 3 * period) + CALL_TIMEOUT
        self._outbox.put({"plant": table, "folder": folder.absolute(), "timeout": timeout})
        for work in (self._write, self._watch):
            threading.Thread(target=work, args=[self._child], daemon=True).start()

    @property
    def readings(self) -> Mapping[str, float | BadQuality]:
        return self._readings

    @property
    def is_late(self) -> bool:
        is_lasting = time.perf_counter() - self._first_miss_at > _LATE_SECONDS
        return self._misses >= _MAX_MISSES and is_lasting

    @property
    def is_behind(self) -> bool:
        return self._busy_seconds > max(_LATE_SECONDS, self._period)

    def reset(self, batch: int) -> None:
        with self._changed:
            self._last_reset = self._queue("reset", batch)

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._queue("apply", dict(inputs))

    def advance(self, seconds: float) -> None:
        self._queue("advance", seconds)

    def measure(self) -> Mapping[str, float | BadQuality]:
        self._ask(None)
        if self.failure is not None:
            raise self.failure
        return self._readings

    def request_readings(self) -> None:
        # A twin that is always late is not waited for, as that time is the controllers'.
        wait = self._wait if self._misses < _MAX_MISSES else 0
        with self._changed:
            if not self._ask(wait if self._request else FIRST_READINGS_TIMEOUT):
                self._misses += 1
                self._first_miss_at = min(self._first_miss_at, self._requested_at)

    def close(self) -> None:
        """End the process. One that keeps up may first free what it holds, as an FMU's files."""
        self._closed.set()
        with self._changed:
            self._send_calls()
        self._outbox.put(None)
        if self._child is not None:
            self._child.end(0 if self.is_behind else 2)

    def _queue(self, name: str, *arguments: object) -> int:
        """Queue a call, and return its number."""
        with self._changed:
            if self.failure is not None:
                return self._sent
            self._unsent.append((name, *arguments))
            # One message a sample is fastest, and a resumed run's backlog is smallest in batches.
            if name == "measure" or len(self._unsent) >= _MAX_CALLS_PER_MESSAGE:
                self._send_calls()
            return self._sent + len(self._unsent)

    def _send_calls(self) -> None:
        if self._unsent:
            self._outbox.put({"calls": pickle.dumps(self._unsent)})
            self._sent += len(self._unsent)
            self._unsent = []

    def _ask(self, timeout: float | None) -> bool:
        """Queue a ``measure``, and return whether the wait for it ended before the timeout."""
        with self._changed:
            self._readings = {}
            self._is_plant = timeout is None
            self._requested_at = time.perf_counter()
            self._request = self._queue("measure")
            return self._changed.wait_for(
                lambda: self._done >= self._request or self.failure is not None, timeout
            )

    def _receive(self, message: Message) -> None:
        with self._changed:
            match message:
                case {"done": done}:
                    self._take_progress(done, message.get("readings"))
                case {"failed": problem}:
                    self._log.debug("the model's exception", exception=message["trace"])
                    self._fail(problem, message["has_diverged"])
                case {"exit": status}:
                    self._fail(f"its process ended with {describe_exit(status)}")

    def _take_progress(self, done: int, readings: Mapping[str, float | BadQuality] | None) -> None:
        self._done = done
        self._silent_seconds = 0
        if done == self._sent:
            self._busy_seconds = 0
            self._gain_mark = None
        if done == self._request and readings is not None:
            self._readings = readings
            if time.perf_counter() - self._requested_at <= self._wait:
                self._misses = 0
                self._first_miss_at = math.inf
            self._changed.notify_all()

    def _fail(self, problem: str, has_diverged: bool = False) -> None:
        with self._changed:
            if self.failure is None:
                self.failure = (DivergenceError if has_diverged else DetachedModelError)(problem)
            self._changed.notify_all()

    def _write(self, child: ChildProcess) -> None:
        while (message := self._outbox.get()) is not None:
            child.send(**message)
        child.ask_to_stop()

    def _watch(self, child: ChildProcess) -> None:
        max_growth = MAX_MEMORY_SHARE * psutil.virtual_memory().available
        max_size = psutil.Process().memory_info().rss + max_growth
        while self.failure is None and not self._closed.wait(_WATCH_SECONDS):
            with self._changed:
                self._check_pace()
                self._send_calls()
            with suppress(psutil.Error):
                if (size := psutil.Process(child.pid).memory_info().rss) > max_size:
                    self._fail(f"it has grown to {size / 1e6:.0f} MB of memory")
        if self.failure is not None:
            child.end(1)

    def _check_pace(self) -> None:
        """Fail a model that hangs, or that stays behind without gaining on the clock."""
        if not (backlog := self._sent - self._done):
            return
        # Counted in rounds, so that a server that was itself frozen does not blame the model.
        self._busy_seconds += _WATCH_SECONDS
        self._silent_seconds += _WATCH_SECONDS
        is_twin = not self._is_plant and self._done >= self._last_reset
        timeout = max(CALL_TIMEOUT if is_twin else LONG_CALL_TIMEOUT, 3 * self._period)
        if self._silent_seconds > timeout:
            self._fail(f"it has not answered for {timeout:g} s")
        elif is_twin and self._request:
            since, earlier = self._gain_mark = self._gain_mark or (self._busy_seconds, backlog)
            if self._busy_seconds - since > 2 * timeout:
                self._gain_mark = None
                if backlog >= earlier:
                    self._fail(f"it is too slow, and gained no time in {2 * timeout:g} s")
