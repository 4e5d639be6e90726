"""Ticks the engine on the real clock, and lets callers wait for it without polling."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from plantloop.plant_server.engine.engine import NEVER, Engine

# Monotonic like time.monotonic, which on Windows before Python 3.13 moves in steps of 15.6 ms.
now = time.perf_counter


class ScanLoop:
    """The engine's only source of time in a server."""

    def __init__(self, engine: Engine, publish: Callable[[], Awaitable[None]]) -> None:
        self._engine = engine
        self._publish = publish
        self._wake_up: asyncio.Future[None] | None = None
        self._wake_time = NEVER
        self._waiting: dict[str, asyncio.Future[None]] = {}

    async def run(self) -> None:
        """Keep time until the run ends."""
        await self.settle()
        while self._engine.outcome is None:
            self._wake_time = self._engine.next_tick()
            self._wake_up = asyncio.get_running_loop().create_future()
            await _wait(self._wake_up, self._wake_time - now())
            await self.settle()

    async def settle(self) -> None:
        """Tick the engine and wake its waiters. Call this after handing it anything."""
        engine = self._engine
        engine.tick(now())
        finished = engine.outcome is not None
        for name, waiter in self._waiting.items():
            if finished or engine.has_message(name):
                _wake(waiter)
        # Lockstep's time-out moves later with each sample; waking early for it does no harm.
        if finished or engine.next_tick() < self._wake_time:
            self.wake()
        await self._publish()

    def wake(self) -> None:
        """Have ``run`` look at the engine again."""
        if self._wake_up is not None:
            _wake(self._wake_up)

    async def wait_for_message(self, name: str, seconds: float) -> None:
        """Wait until the controller has a message or the run ends, or else for ``seconds``."""
        if self._engine.outcome is not None or self._engine.has_message(name):
            return
        waiter = self._waiting[name] = asyncio.get_running_loop().create_future()
        await _wait(waiter, seconds)


async def _wait(future: asyncio.Future[None], seconds: float) -> None:
    if seconds == NEVER:
        await future
        return
    # Even with no time left this goes through the loop, so a plant that is behind still serves.
    timer = asyncio.get_running_loop().call_later(max(0.0, seconds), _wake, future)
    try:
        await future
    finally:
        timer.cancel()


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)
