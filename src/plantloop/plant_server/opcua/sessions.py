"""Routes each client's Write and Call to the plant, with the session that sent it.

asyncua's public hooks neither know the caller nor refuse one item of a request, so this module
subclasses two of its internal classes. That is why its version is pinned narrowly.
"""

import asyncio
from collections.abc import Callable
from typing import Any, Protocol

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession, SessionState
from asyncua.server.user_managers import UserManager

from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.opcua import names
from plantloop.plant_server.opcua.history import History


class Services(Protocol):
    """What a session hands its requests to."""

    async def write(self, items: list[ua.WriteValue], caller: Caller) -> list[ua.StatusCode]: ...

    async def call(self, request: ua.CallMethodRequest, caller: Caller) -> ua.CallMethodResult: ...

    async def hang_up(self, caller: Caller) -> None: ...


class _NoAdministrators(UserManager):
    def get_user(self, *_: Any, **__: Any) -> User:
        # This role may read, write, subscribe and call, but not add or delete nodes.
        return User(role=UserRole.User)


class _Transports(list[Any]):
    """asyncua's list of open sockets, which tells of each one that closes."""

    def __init__(self, on_close: Callable[[object], None]) -> None:
        self._on_close = on_close

    def remove(self, transport: Any) -> None:
        super().remove(transport)
        self._on_close(transport.get_extra_info("peername"))


class PlantInternalServer(InternalServer):
    """Gives every remote client a session that is routed to ``services``, and ends with its socket.

    asyncua would keep a session with subscriptions for minutes, and with it a hold on a heater.
    """

    services: Services
    history: History

    def __init__(self) -> None:
        super().__init__(user_manager=_NoAdministrators())
        self.allow_remote_admin = False
        self.asyncio_transports = _Transports(self._end_sessions)
        self._sessions: dict[object, list[InternalSession]] = {}
        self._ending: set[asyncio.Task[None]] = set()

    @property
    def has_clients(self) -> bool:
        return bool(self.asyncio_transports)

    def create_session(
        self, name: str, user: User | None = None, external: bool = False
    ) -> InternalSession:
        session = _Session(
            self, self.aspace, self.subscription_service, name, user or User(), external
        )
        kept = [each for each in self._sessions.get(name, ()) if each.state != SessionState.Closed]
        self._sessions[name] = [*kept, session]
        return session

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """Let no other socket take a session over."""

    def _end_sessions(self, peer: object) -> None:
        for session in self._sessions.pop(peer, ()):
            task = asyncio.create_task(session.close_session())
            self._ending.add(task)
            task.add_done_callback(self._ending.discard)

    async def stop(self) -> None:
        # The stock method waits for this task to wake from a sleep of one second.
        if self.time_task is not None:
            self.time_task.cancel()
            self.time_task = None
        await super().stop()


class _Session(InternalSession):
    iserver: PlantInternalServer

    @property
    def who(self) -> str:
        host, port, *_ = tuple(self.name)  # asyncua names a session by its socket's address
        return f"the client at {host}:{port}"

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        result = await super().create_session(params, sockname)
        if params.ClientDescription.ProductUri == names.CONTROLLER_URI:
            self.session_timeout = names.CONTROLLER_SESSION_SECONDS
            result.RevisedSessionTimeout = ua.Double(1000 * self.session_timeout)
        return result

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        return await self.iserver.services.write(params.NodesToWrite or [], self)

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        return [await self.iserver.services.call(request, self) for request in params or []]

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return await self.iserver.history.read(params, self.aspace.__contains__)

    async def close_session(self, delete_subs: bool = True) -> None:
        await self.iserver.services.hang_up(self)
        await super().close_session(delete_subs)
