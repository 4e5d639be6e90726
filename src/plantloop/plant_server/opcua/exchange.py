"""The server's side of ``Plant.Exchange``: which session holds which controller's seat."""

from plantloop.plant_server.engine.core import Engine, RefusedError
from plantloop.plant_server.opcua import link
from plantloop.plant_server.opcua.pacer import Pacer, now

# A connection serves one request at a time, so a call must not wait for long.
_LONGEST_WAIT = 0.5
_LONGEST_FAILURE = 2000


class Exchange:
    """Hands a controller's reply to the engine, and returns its next message."""

    def __init__(self, engine: Engine, pacer: Pacer) -> None:
        self._engine = engine
        self._pacer = pacer
        self._seated: dict[object, str] = {}

    async def handle(self, request: link.Request, caller: object) -> link.Response:
        if isinstance(request, link.Attach):
            return await self._attach(request, caller)
        if isinstance(request, link.Leave):
            await self.hang_up(caller, request.failure[:_LONGEST_FAILURE])
            return link.Finished()

        engine = self._engine
        if (name := self._seated.get(caller)) is not None:
            engine.receive(name, None if isinstance(request, link.Poll) else request, now())
            await self._pacer.settle()
            await self._pacer.wait_for_mail(name, _LONGEST_WAIT)
        if engine.outcome is not None:
            return link.Finished()
        if name is None or caller not in self._seated:
            return link.Refusal("it is not attached, or another process has taken its place")
        return engine.collect(name) or link.NotYet()

    async def hang_up(self, caller: object, failure: str = "") -> None:
        if (name := self._seated.pop(caller, None)) is not None:
            self._engine.detach(name, now(), failure)
            await self._pacer.settle()

    async def _attach(self, request: link.Attach, caller: object) -> link.Response:
        if request.version != link.VERSION:
            return link.Refusal("plant and controller run releases of plantloop that do not match")
        if caller in self._seated:
            return link.Refusal("this session already holds a seat")
        try:
            context = self._engine.attach(request.name, request.wiring, now())
        except RefusedError as refusal:
            return link.Refusal(str(refusal))
        others = {session: name for session, name in self._seated.items() if name != request.name}
        self._seated = others | {caller: request.name}
        await self._pacer.settle()
        return link.Welcome(context)
