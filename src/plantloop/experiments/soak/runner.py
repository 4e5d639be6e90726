"""Runs a soak's loops on this computer, and sees every one of their processes gone."""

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
from plantloop.experiments.soak.result import LoopResult, WorkerResult
from plantloop.experiments.soak.schedule import watchdog_seconds
from plantloop.experiments.soak.settings import SoakSettings, loop_scenario
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_main import stop_limit
from plantloop.scenario.document import Document

_TICK_SECONDS = 0.05
_MIN_READING_GAP = 0.5
_MAX_READINGS = 400
_START_LIMIT = 600.0
_MIN_TIMEOUT = 15.0


class SoakStatus(NamedTuple):
    """How far a soak has come: its phase in a word, wall seconds, and counts over its loops."""

    phase: str
    seconds: float
    loops_well: int
    samples: int
    faults: int


def loop_folder(folder: Path, order: SoakSettings, number: int) -> Path:
    """Return the place of a loop's run folder."""
    return folder / f"loop-{number:0{len(str(order.loops))}}"


class SoakRunner:
    """Runs the loops with these numbers, of a scenario from ``without_end``, in a folder."""

    def __init__(
        self,
        order: SoakSettings,
        numbers: Iterable[int],
        endless: Document,
        folder: Path,
        on_status: Callable[[SoakStatus], None] = lambda _: None,
    ) -> None:
        self._order, self._folder, self._on_status = order, folder, on_status
        self._scenarios = {number: loop_scenario(endless, number) for number in numbers}
        self._scenario = next(iter(self._scenarios.values()))
        self._loops: list[SoakLoop] = []
        self._stops = 0
        self._seconds = self._start_up = self._patience = 0.0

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
                    folder = RunFolder.create(
                        loop_folder(self._folder, self._order, number), scenario
                    )
                    log = logs.enter_context(open_log(folder.log("launcher")))
                    self._loops.append(SoakLoop(self._order, number, scenario, folder, log))
                interrupted = asyncio.run(self._supervise())
            except OSError as error:
                raise PlantloopError(f"this computer cannot run so many loops: {error}") from error
        self._report("checking")
        results: list[LoopResult] = []
        if self._seconds or not interrupted:
            results = [loop.judge(self._seconds, self._patience) for loop in self._loops]
        return WorkerResult(results, self._seconds, self._start_up, self._patience, interrupted)

    async def _supervise(self) -> bool:
        try:
            await self._start()
            if not self._stops:
                await self._soak()
            interrupted = self._stops > 0
            await self._stop()
        finally:
            for loop in self._loops:
                loop.end()
        return interrupted

    async def _start(self) -> None:
        """Start the clocks together, so that no loop runs while others still load their code."""
        began, loops = time.monotonic(), self._loops
        for loop in loops:
            loop.crew.start(began)
        await self._wait("starting", lambda loop: bool(loop.crew.url), _START_LIMIT, stops=1)
        if refusal := next((loop.crew.refusal for loop in loops if loop.crew.refusal), ""):
            raise InputError(refusal)
        if not self._stops:
            for loop in loops:
                if loop.crew.url:
                    await loop.connect()
            await self._wait("starting", lambda loop: loop.has_started, _START_LIMIT, stops=1)
        self._start_up = time.monotonic() - began
        # A restart takes as long as this computer, under its present load, takes to start.
        silence = watchdog_seconds(self._scenario.plan)
        self._patience = _MIN_TIMEOUT + 2 * self._start_up + 3 * silence

    async def _soak(self) -> None:
        began, length, loops = time.monotonic(), self._order.seconds, self._loops
        gap, read_at = max(length / _MAX_READINGS, _MIN_READING_GAP), 0.0
        while not self._stops:
            now = time.monotonic()
            seconds = self._seconds = now - began
            for loop in loops:
                loop.crew.look_after(now)
                loop.advance(now, seconds)
            if seconds >= read_at:
                read_at = (math.floor(seconds / gap) + 1) * gap
                for loop in loops:
                    loop.meter.read(seconds)
                    await asyncio.sleep(0)  # the cables carry on meanwhile
            # A fault that had to wait for its victim has its full time to mend too.
            last_blow = max((loop.dealt[-1].at for loop in loops if loop.dealt), default=0)
            out_of_time = seconds > max(length, last_blow) + self._patience
            settled = seconds >= length and all(loop.is_settled for loop in loops)
            if settled or out_of_time or all(loop.is_over for loop in loops):
                for loop in loops:
                    loop.give_up()
                return
            self._report("running" if seconds < length else "settling")
            await asyncio.sleep(_TICK_SECONDS)

    async def _stop(self) -> None:
        for loop in self._loops:
            loop.ask_to_stop(completed=not self._stops)
        limit = stop_limit(self._scenario) + self._patience
        await self._wait("stopping", lambda _: False, limit, stops=2)
        # Each server that has closed its record now writes its run's report.
        while self._stops < 2 and any(
            loop.crew.outcome is not None and None in loop.crew.children for loop in self._loops
        ):
            await self._pause("stopping")

    async def _wait(
        self, phase: str, is_done: Callable[[SoakLoop], bool], limit: float, stops: int
    ) -> None:
        """Wait until each loop is done or over, but for no longer than so many stops allow."""
        deadline = time.monotonic() + limit
        while self._stops < stops and time.monotonic() < deadline:
            if all(loop.is_over or is_done(loop) for loop in self._loops):
                return
            await self._pause(phase)

    async def _pause(self, phase: str) -> None:
        self._report(phase)
        await asyncio.sleep(_TICK_SECONDS)
        for loop in self._loops:
            loop.crew.look_after(time.monotonic())

    def _report(self, phase: str) -> None:
        loops = self._loops
        samples = sum(loop.crew.progress.samples for loop in loops)
        well, faults = sum(loop.is_well for loop in loops), sum(len(loop.dealt) for loop in loops)
        self._on_status(SoakStatus(phase, self._seconds, well, samples, faults))
