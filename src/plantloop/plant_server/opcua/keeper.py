"""Opens, watches over and closes a run's hardware, off the server's clock."""

import asyncio
from contextlib import suppress

from plantloop.errors import InputError, describe
from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.engine.journal import Outcome
from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.engine.plan import SOURCE_WORDS, Source
from plantloop.plant_server.engine.refusals import RefusedError
from plantloop.plant_server.hardware import Hardware
from plantloop.plant_server.opcua.pacer import Pacer, now

_PULSE_SECONDS = 0.25


class HardwareKeeper:
    """Keeps hardware open for as long as it is the plant, or about to be.

    Args:
        name: The source that the hardware is.
        hardware: None if the scenario has none that can be used.
        obstacle: Why there is none.
    """

    def __init__(self, name: Source, hardware: Hardware | None, obstacle: str) -> None:
        self.name = name
        self.hardware = hardware
        self._obstacle = obstacle
        self._is_open = False
        self._work: asyncio.Task[None] | None = None
        self._refusal = ""
        self._unconfirmed = ""

    def sources(self, engine: Engine) -> list[str]:
        """Return what the plant can be."""
        model = [] if engine.process.sources.model_failure else ["model"]
        return model + ([] if self.hardware is None else [self.name])

    def swap_status(self, engine: Engine) -> str:
        """Return ``busy``, why the last swap went wrong, or "" if it went well."""
        left_open = self._is_open and not engine.process.on_hardware
        if engine.next_source or left_open or (self._work and not self._work.done()):
            return "busy"
        return self._refusal or self._unconfirmed

    async def open(self) -> None:
        """Check the hardware and put it at its safe values.

        Raises:
            InputError: It failed its checks.
        """
        assert self.hardware is not None
        await asyncio.to_thread(self.hardware.open)
        self._is_open, self._unconfirmed = True, ""

    def swap(self, source: str, engine: Engine, caller: Caller) -> None:
        """Begin a change of plant. ``swap_status`` tells how it ends."""
        engine.require_unfinished()
        if self.swap_status(engine) == "busy":
            raise RefusedError("another swap is under way")
        if source == engine.process.sources.name:
            self._refusal = ""
            return
        if source == "model":
            if failure := engine.process.sources.model_failure:
                raise RefusedError(failure)
            engine.next_source = ("model", None)
        elif source != self.name:
            choices = " or ".join(self.sources(engine))
            raise RefusedError(f"this run has no source '{source}'; its plant can be {choices}")
        elif self.hardware is None:
            raise RefusedError(self._obstacle)
        elif not engine.keeps_planned_time:
            raise RefusedError("the clock is paused, or its speed is not the scenario's")
        else:
            self._work = asyncio.create_task(self._take_up(engine))
        self._refusal = ""
        message = f"{caller.who} asked for a swap to {SOURCE_WORDS[source]}"
        engine.process.note("info", "command", "", message)

    async def watch(self, engine: Engine, pacer: Pacer) -> None:
        """Until the run ends, give the hardware its sign of life and the engine its news."""
        while self.hardware is not None and engine.outcome is None:
            if self._is_open:
                self.hardware.pulse()
            self._pass_notices(engine)
            engine.pulse(now())
            if self._is_open and not engine.process.on_hardware and engine.next_source is None:
                self._is_open = False
                self._work = asyncio.create_task(self._leave(engine))
            await pacer.settle()
            await asyncio.sleep(_PULSE_SECONDS)

    async def close(self, engine: Engine | None) -> None:
        """Leave the hardware safe. The run has failed if that cannot be confirmed."""
        if self._work is not None:
            with suppress(Exception):
                await self._work
        if self._is_open:
            self._is_open = False
            await self._leave(engine)
        if self.hardware is not None:
            self.hardware.release()
        if self._unconfirmed and engine is not None and engine.outcome is not None:
            reasons = filter(None, (self._unconfirmed, engine.outcome.reason))
            engine.outcome = Outcome("failed", "; ".join(reasons))

    async def _take_up(self, engine: Engine) -> None:
        try:
            await self.open()
        except Exception as error:
            self._refusal = str(error) if isinstance(error, InputError) else describe(error)
        else:
            if engine.keeps_planned_time:
                engine.next_source = (self.name, self.hardware)
                return
            self._refusal = "the clock was changed meanwhile"
        engine.process.note("warning", "refused", self.name, f"no swap: {self._refusal}")

    async def _leave(self, engine: Engine | None) -> None:
        assert self.hardware is not None
        try:
            doubt = await asyncio.to_thread(self.hardware.close)
        except Exception as error:
            doubt = describe(error)
        if doubt:
            self._unconfirmed = f"the hardware may not be safe; check it now: {doubt}"
        if engine is not None:
            self._pass_notices(engine)
            if doubt:
                engine.process.note("error", "unconfirmed", self.name, self._unconfirmed)
            else:
                engine.process.note("info", "left_safe", self.name, "safe values are confirmed")

    def _pass_notices(self, engine: Engine) -> None:
        for notice in self.hardware.notices() if self.hardware is not None else ():
            engine.process.note(*notice)
