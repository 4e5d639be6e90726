"""The server's side of ``Plant.Exchange``: which session holds which controller's seat."""

import asyncio
import uuid

from plantloop.core.messages import OutputMessage
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.scan_loop import ScanLoop, now
from plantloop.protocol import exchange

# A connection serves one request at a time, so a call must not wait for long.
_MAX_WAIT = 0.5
_MAX_FAILURE = 2000


class ExchangeService:
    """Hands a controller's reply to the engine, and returns its next message."""

    def __init__(self, engine: Engine, scan_loop: ScanLoop) -> None:
        self._engine = engine
        self._scan_loop = scan_loop
        self._identity = uuid.uuid4().hex
        self._seated: dict[object, str] = {}
        self._processes: dict[str, str] = {}

    def is_attached(self, caller: object) -> bool:
        return caller in self._seated

    async def handle(self, request: exchange.Request, caller: object) -> exchange.Response:
        if isinstance(request, exchange.AttachRequest):
            return await self._attach(request, caller)
        if isinstance(request, exchange.DetachRequest):
            await self.hang_up(caller, request.failure[:_MAX_FAILURE])
            return exchange.FinishedResponse()

        engine = self._engine
        if engine.process.injected and isinstance(request, OutputMessage):
            await self._hold_up(caller)
        if (name := self._seated.get(caller)) is not None:
            engine.receive(
                name, None if isinstance(request, exchange.PollRequest) else request, now()
            )
            await self._scan_loop.settle()
            await self._scan_loop.wait_for_message(name, _MAX_WAIT)
        if engine.outcome is not None:
            return exchange.FinishedResponse()
        if name is None or caller not in self._seated:
            return exchange.RefusalResponse(
                "it is not attached, or another process has taken its place"
            )
        return engine.collect(name) or exchange.NotYetResponse()

    async def hang_up(self, caller: object, failure: str = "") -> None:
        if (name := self._seated.pop(caller, None)) is not None:
            self._engine.detach(name, now(), failure)
            await self._scan_loop.settle()

    async def _hold_up(self, caller: object) -> None:
        engine = self._engine
        delay = engine.process.injected.link_delay(self._seated.get(caller, ""))
        if delay and engine.clock.period is not None:
            await asyncio.sleep(delay / engine.plan.sample_time * engine.clock.period)

    async def _attach(self, request: exchange.AttachRequest, caller: object) -> exchange.Response:
        engine, name = self._engine, request.name
        if request.version != exchange.VERSION:
            return exchange.RefusalResponse(
                "plant and controller run releases of plantloop that do not match"
            )
        if caller in self._seated:
            return exchange.RefusalResponse("this session already holds a seat")
        if engine.outcome is not None:
            return exchange.FinishedResponse()
        others = {session: each for session, each in self._seated.items() if each != name}
        if self._processes.get(name) == request.process and others != self._seated:
            # It has given up on a link whose end this side has not seen.
            self._seated = others
            engine.detach(name, now())
        try:
            returning = request.last_server not in ("", self._identity)
            context = engine.attach(name, request.wiring, now(), returning)
        except RefusedError as refusal:
            return exchange.RefusalResponse(str(refusal))
        self._seated, self._processes[name] = others | {caller: name}, request.process
        await self._scan_loop.settle()
        realtime = engine.clock.period is not None
        return exchange.AttachResponse(
            context, self._identity, realtime, engine.ownership[name].memory
        )
