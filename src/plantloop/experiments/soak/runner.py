"""Runs a soak's loops on this computer, and ends every one of their processes."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from plantloop.core.errors import InputError, PlantloopError
from plantloop.core.logs import open_log
from plantloop.experiments.soak.loop import SoakLoop
from plantloop.experiments.soak.result import WorkerResult
from plantloop.experiments.soak.schedule import watchdog_seconds
from plantloop.experiments.soak.settings import SoakSettings, loop_scenario
from plantloop.record.folder import RunFolder
from plantloop.scenario.document import Document

_TICK_SECONDS = 0.05
_MIN_READING_GAP = 0.5
_MAX_READINGS = 400
_START_TIMEOUT = 600.0
_MIN_RECOVERY_TIMEOUT = 15.0


class SoakStatus(NamedTuple):
    """The progress of a soak: its phase in a word, wall seconds, and counts over its loops."""

    phase: str
    seconds: float
    healthy_loops: int
    samples: int
    faults: int


class SoakRunner:
    """Runs the loops with these numbers in a folder. ``endless`` comes from ``without_end``."""

    def __init__(
        self,
        settings: SoakSettings,
        numbers: Iterable[int],
        endless: Document,
        folder: Path,
        on_status: Callable[[SoakStatus], None] = lambda _: None,
    ) -> None:
        self._settings = settings
        self._folder = folder
        self._on_status = on_status
        self._scenarios = {number: loop_scenario(endless, number) for number in numbers}
        self._loops: list[SoakLoop] = []
        self._stops = 0
        self._seconds = self._start_up = self._recovery_timeout = 0.0

    def stop(self) -> None:
        """End the soak early and in order; a second call kills. Safe from a signal or a thread."""
        self._stops += 1

    def run(self) -> WorkerResult:
        """Run and judge the loops.

        Raises:
            InputError: A server refused to start.
            PlantloopError: This computer cannot start so many processes.
        """
        with ExitStack() as logs:
            try:
                for number, scenario in self._scenarios.items():
                    path = self._folder / self._settings.loop_name(number)
                    folder = RunFolder.create(path, scenario)
                    log = logs.enter_context(open_log(folder.log("launcher")))
                    self._loops.append(SoakLoop(self._settings, number, scenario, folder, log))
                interrupted = asyncio.run(self._run_loops())
            except OSError as error:
                raise PlantloopError(f"this computer cannot run so many loops: {error}") from error
        self._report("checking")
        judged = self._loops if self._seconds or not interrupted else []
        loops = [loop.judge(self._seconds, self._recovery_timeout) for loop in judged]
        return WorkerResult(
            loops, self._seconds, self._start_up, self._recovery_timeout, interrupted
        )

    async def _run_loops(self) -> bool:
        try:
            await self._start()
            await self._soak()
            interrupted = self._stops > 0
            for loop in self._loops:
                loop.ask_to_stop(time.monotonic(), not interrupted, self._recovery_timeout)
            # A server first closes its record, or is killed, and then writes its run's report.
            while self._stops < 2 and any(None in x.supervisor.children for x in self._loops):
                await self._poll("stopping")
        finally:
            for loop in self._loops:
                loop.end()
        return interrupted

    async def _start(self) -> None:
        """Start the clocks together, so that no loop runs while others still load their code."""
        began = time.monotonic()
        for loop in self._loops:
            loop.supervisor.start(self._settings.name, began)
        await self._wait_for_start(lambda loop: loop.supervisor.url is not None)
        for loop in self._loops:
            if loop.supervisor.refusal:
                raise InputError(loop.supervisor.refusal)
        if not self._stops:
            for loop in self._loops:
                await loop.connect()
            await self._wait_for_start(lambda loop: loop.has_started)
        self._start_up = time.monotonic() - began
        # A restart takes as long as this computer, under its present load, takes to start.
        watchdog = watchdog_seconds(next(iter(self._scenarios.values())).plan)
        self._recovery_timeout = _MIN_RECOVERY_TIMEOUT + 2 * self._start_up + 3 * watchdog

    async def _soak(self) -> None:
        began = time.monotonic()
        length = self._settings.seconds
        loops = self._loops
        gap = max(length / _MAX_READINGS, _MIN_READING_GAP)
        read_at = 0.0
        while not self._stops:
            now = time.monotonic()
            seconds = self._seconds = now - began
            for loop in loops:
                loop.advance(now, seconds)
            if seconds >= read_at:
                read_at = (math.floor(seconds / gap) + 1) * gap
                for loop in loops:
                    loop.monitor.read(seconds)
                    await asyncio.sleep(0)  # lets the proxies relay meanwhile
            # A fault that was injected late has its full time for recovery too.
            last_fault = max((loop.injected[-1].at for loop in loops if loop.injected), default=0)
            out_of_time = seconds > max(length, last_fault) + self._recovery_timeout
            settled = seconds >= length and all(loop.is_settled for loop in loops)
            if settled or out_of_time or all(loop.supervisor.is_over for loop in loops):
                for loop in loops:
                    loop.record_unrecovered()
                return
            self._report("running" if seconds < length else "settling")
            await asyncio.sleep(_TICK_SECONDS)

    async def _wait_for_start(self, is_ready: Callable[[SoakLoop], bool]) -> None:
        """Wait until each loop is ready or over, unless the soak is stopped or times out."""
        deadline = time.monotonic() + _START_TIMEOUT
        while not self._stops and time.monotonic() < deadline:
            if all(loop.supervisor.is_over or is_ready(loop) for loop in self._loops):
                return
            await self._poll("starting")

    async def _poll(self, phase: str) -> None:
        self._report(phase)
        await asyncio.sleep(_TICK_SECONDS)
        for loop in self._loops:
            loop.supervisor.poll()

    def _report(self, phase: str) -> None:
        healthy = sum(loop.is_healthy for loop in self._loops)
        samples = sum(loop.supervisor.progress.samples for loop in self._loops)
        faults = sum(len(loop.injected) for loop in self._loops)
        self._on_status(SoakStatus(phase, self._seconds, healthy, samples, faults))
