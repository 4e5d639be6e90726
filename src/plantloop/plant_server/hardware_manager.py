"""Opens, swaps and closes a run's hardware, off the server's clock."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from plantloop.core.errors import InputError, describe
from plantloop.core.hardware import CONFIRMED, Hardware, OutputStatus
from plantloop.core.plan import SOURCE_WORDS, Source
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.engine.outputs import warning_for
from plantloop.plant_server.scan_loop import ScanLoop, now

CHECK_SECONDS = 0.25
_RETRY_SECONDS = 1.0

HardwareState = Literal["closed", "claimed", "open"]
"""Hardware is ``open`` from passing its checks until it is left, and otherwise ``claimed`` while
it is being opened or is in doubt."""


class HardwareManager:
    """Keeps hardware open while it is the plant, and afterwards retries until it is confirmed safe.

    Args:
        name: The source that the hardware is.
        hardware: None if the scenario has none that can be used.
        problem: Why there is none.
        commit_record: Puts the events so far on the disk. It is called on a thread of its own.
        on_state: Is told of each new state beforehand, and may refuse a claim with InputError.
    """

    def __init__(
        self,
        name: Source,
        hardware: Hardware | None,
        problem: str | None,
        commit_record: Callable[[], None],
        on_state: Callable[[HardwareState], None],
    ) -> None:
        self.state: HardwareState = "closed"
        self.name = name
        self.hardware = hardware
        self._problem = problem
        self._commit_record = commit_record
        self._on_state = on_state
        self._is_open = False
        self._swap: asyncio.Task[None] | None = None
        self._retry: asyncio.Task[None] | None = None
        self._retry_at = math.inf
        self._refusal: str | None = None
        self._closed_status = CONFIRMED

    def sources(self, engine: Engine) -> list[str]:
        """Return the sources that the plant can be swapped to, the present one included."""
        model = ["model"] if engine.process.sources.model_failure is None else []
        return model + ([] if self.hardware is None else [self.name])

    def is_swapping(self, engine: Engine) -> bool:
        """Return whether a swap is under way."""
        left_open = self._is_open and not engine.process.on_hardware
        return engine.next_source is not None or left_open or _is_running(self._swap)

    def swap_status(self, engine: Engine) -> str:
        """Return ``busy``, why the last swap went wrong, or "" if it went well."""
        if self.is_swapping(engine):
            return "busy"
        return self._refusal or (warning_for(self._closed_status) if self._is_in_doubt else "")

    async def open(self) -> None:
        """Check the hardware and put it at its safe values.

        Raises:
            InputError: It failed its checks.
        """
        assert self.hardware is not None
        self._set_state("claimed")
        try:
            await asyncio.to_thread(self.hardware.open)
        except Exception:
            self._release_unless_in_doubt()
            raise
        self._set_state("open")
        self._is_open = True
        self._closed_status = CONFIRMED

    def cancel_open(self) -> None:
        """Cut short any long wait in ``open``, as the run is ending. Any thread may call this."""
        if self.hardware is not None:
            self.hardware.cancel_open()

    async def make_safe(self) -> OutputStatus:
        """Write and confirm the safe values, whether the hardware is open or not, and close it."""
        assert self.hardware is not None
        action = self.hardware.close if self._is_open else self.hardware.make_safe
        self._is_open = False
        self._retry_at = math.inf
        try:
            if self.state == "closed":
                self._set_state("claimed")
            status = await asyncio.to_thread(action)
        except Exception as error:
            status = OutputStatus("unconfirmed", describe(error))
        if not isinstance(status, OutputStatus):
            status = OutputStatus("unconfirmed", "its driver did not confirm the safe values")
        self._closed_status = status
        self._release_unless_in_doubt()
        self._retry_at = now() + _RETRY_SECONDS
        return status

    def swap(self, source: str, engine: Engine, caller: Caller) -> None:
        """Begin a change of plant. ``swap_status`` tells how it ends."""
        engine.require_unfinished()
        if self.is_swapping(engine):
            raise RefusedError("another swap is under way")
        if source == engine.process.sources.name:
            self._refusal = None
            return
        if source == "model":
            if (failure := engine.process.sources.model_failure) is not None:
                raise RefusedError(failure)
            engine.request_swap("model", None)
        elif source != self.name:
            choices = " or ".join(self.sources(engine))
            raise RefusedError(f"this run has no source '{source}'; its plant can be {choices}")
        elif self.hardware is None:
            raise RefusedError(self._problem)
        elif engine.plan.sequence:
            raise RefusedError("the hardware has not been through the sequence; start a run on it")
        elif not engine.keeps_planned_time:
            raise RefusedError("the clock is paused, or its speed is not the scenario's")
        else:
            self._swap = asyncio.create_task(self._swap_to_hardware(engine))
        self._refusal = None
        message = f"{caller.who} asked for a swap to {SOURCE_WORDS[source]}"
        engine.process.log_event("info", "command", "", message)

    async def watch(self, engine: Engine, scan_loop: ScanLoop) -> None:
        """Until the run ends, give the hardware its heartbeat, and record the drivers' events."""
        while self.hardware is not None and engine.outcome is None:
            if self._is_open:
                self.hardware.heartbeat()
            self._pass_events(engine)
            engine.heartbeat(now())
            is_idle = not _is_running(self._swap) and not _is_running(self._retry)
            if is_idle and not engine.process.on_hardware and engine.next_source is None:
                if self._is_open:
                    self._swap = asyncio.create_task(self._leave(engine))
                elif self._is_in_doubt and now() >= self._retry_at:
                    self._retry = asyncio.create_task(self._leave(engine))
            await scan_loop.settle()
            await asyncio.sleep(CHECK_SECONDS)

    async def close(self, engine: Engine | None) -> None:
        """Leave the hardware safe. The run has failed if that cannot be confirmed."""
        self.cancel_open()
        for task in (self._swap, self._retry):
            if task is not None:
                with suppress(Exception):
                    await task
        if self._is_open or self._is_in_doubt:
            await self._leave(engine)
        if self.hardware is not None:
            self._set_state("closed")
            self.hardware.release()
        if engine is not None:
            engine.fail_if_unconfirmed()

    @property
    def _is_in_doubt(self) -> bool:
        return self._closed_status.state != "confirmed"

    def _set_state(self, state: HardwareState) -> None:
        self._on_state(state)
        self.state = state

    def _release_unless_in_doubt(self) -> None:
        if self.state != "closed":
            self._set_state("claimed" if self._is_in_doubt else "closed")

    async def _swap_to_hardware(self, engine: Engine) -> None:
        if self._retry is not None:
            await self._retry
        try:
            await self.open()
        except Exception as error:
            self._refusal = str(error) if isinstance(error, InputError) else describe(error)
        else:
            # On the disk before anything moves, so that after a crash --resume knows of it.
            engine.note_opened(self.name)
            await asyncio.to_thread(self._commit_record)
            if engine.keeps_planned_time:
                engine.request_swap(self.name, self.hardware)
                return
            self._refusal = "the clock was changed meanwhile"
        engine.process.log_event("warning", "refused", self.name, f"no swap: {self._refusal}")

    async def _leave(self, engine: Engine | None) -> None:
        is_retry = not self._is_open
        status = await self.make_safe()
        if engine is not None:
            self._pass_events(engine, drop=is_retry)
            engine.outputs.report_left(self.name, status)

    def _pass_events(self, engine: Engine, drop: bool = False) -> None:
        assert self.hardware is not None
        for event in self.hardware.take_events():
            # Each retry would report the same failures again.
            if not drop and not _is_running(self._retry):
                engine.process.log_event(*event)


def _is_running(task: asyncio.Task[None] | None) -> bool:
    return task is not None and not task.done()
