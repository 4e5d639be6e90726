"""The server's sockets: how many there may be, and which are dropped.

No connection can hold up the clock or another connection, and each has bounded buffers.
"""

import asyncio
from collections import Counter
from collections.abc import Coroutine
from typing import Any, cast

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import header_from_binary, uatcp_to_binary

from plantloop.plant_server.opcua.authentication import Authenticator, ClientRejectedError
from plantloop.plant_server.opcua.stack.connection import ClientConnection, library_log
from plantloop.plant_server.opcua.stack.sessions import SessionTable
from plantloop.plant_server.opcua.status_codes import status
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_HEADER_BYTES = 8
_REVIEW_SECONDS = 0.25
_MAX_UNREAD_BYTES = 2 * limits.CHUNK_BYTES


class Listener:
    """Accepts connections, and looks at each once a second.

    Patience is counted in those looks, so a server that was itself held up blames no client.
    """

    def __init__(self, server: SessionTable, policies: list[Any]) -> None:
        self.server = server
        self.policies = policies
        # In the order of their coming.
        self.connections: dict[_Connection, None] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, host: str, port: int) -> int:
        """Listen, and return the port."""
        loop = asyncio.get_running_loop()
        self._socket = await loop.create_server(lambda: _Connection(self), host, port)
        self._watches = [self.spawn(self._keep_watch())]
        if self.server.gate is not None:
            self._watches.append(self.spawn(self._review_admissions(self.server.gate)))
        return int(self._socket.sockets[0].getsockname()[1])

    async def stop(self) -> None:
        self._socket.close()
        for watch in self._watches:
            watch.cancel()
        for connection in list(self.connections):
            connection.end()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for session in list(self.server.detached):
            session.discard()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def make_room(self) -> None:
        """Drop a newcomer if there are too many: the oldest stranger from the busiest address."""
        newcomers = [each for each in self.connections if each.is_newcomer]
        if len(newcomers) >= limits.NEWCOMERS:
            crowd = Counter(each.host for each in newcomers)
            chosen = max(newcomers, key=lambda e: (e.channel.certificate is None, crowd[e.host]))
            chosen.drop(f"{limits.NEWCOMERS} connections have no session, and another has come")

    async def _keep_watch(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.server.client_log.sum_up()
            self.server.count_second()
            for connection in list(self.connections):
                if reason := connection.look():
                    connection.drop(reason)

    async def _review_admissions(self, gate: Authenticator) -> None:
        """Drop each client whose certificate or user has been removed or changed."""
        while True:
            await asyncio.sleep(_REVIEW_SECONDS)
            admitted = {
                session: session.admission
                for session in self.server.sessions.values()
                if session.admission is not None
            }
            withdrawn = await gate.review(set(admitted.values()))
            reasons = {key: withdrawn[each] for key, each in admitted.items() if each in withdrawn}
            for session in reasons:
                session.discard()
            for connection in list(self.connections):
                if (its_own := connection.channel.session) is not None and its_own in reasons:
                    connection.drop(reasons[its_own], "access_withdrawn")


class _Connection(asyncio.Protocol):
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._unread = bytearray()
        self._is_blocked = False
        self._news = asyncio.Event()
        self._seconds = Counter[str]()

    @property
    def is_newcomer(self) -> bool:
        session = self.channel.session
        return session is None or not (session in session.table.clients or session.is_attached)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        listener, self._transport = self._listener, cast(asyncio.Transport, transport)
        if transport.get_extra_info("peername") is None:  # it has gone already
            transport.close()
            return
        self.channel = ClientConnection(
            listener.server, self._transport, listener.policies, self.end
        )
        self.host = self.channel.host
        self._transport.set_write_buffer_limits(limits.UNSENT_BYTES)
        listener.make_room()
        listener.connections[self] = None
        self._task = listener.spawn(self._serve())

    def connection_lost(self, exc: Exception | None) -> None:
        self.end()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > _MAX_UNREAD_BYTES:
            self._transport.pause_reading()
        self._news.set()

    def pause_writing(self) -> None:
        self._is_blocked = True

    def resume_writing(self) -> None:
        self._is_blocked, self._seconds["blocked"] = False, 0
        self._news.set()

    def look(self) -> str:
        """Count one second, and return why the connection must go, or ""."""
        seconds = self._seconds
        session = self.channel.session
        for state, lasts in (
            ("new", self.is_newcomer),
            ("blocked", self._is_blocked),
            ("silent", True),
        ):
            seconds[state] = seconds[state] + 1 if lasts else 0
        if seconds["new"] > limits.NEWCOMER_SECONDS:
            return f"it has been without a session or a seat for {limits.NEWCOMER_SECONDS} s"
        # A controller in its seat is the watchdog's affair.
        if session is None or session not in session.table.clients or session.is_attached:
            return ""
        if max(session.publisher.starved_seconds, seconds["blocked"]) > limits.STALL_SECONDS:
            return f"it has not fetched its data for {limits.STALL_SECONDS} s"
        if seconds["silent"] > session.timeout:
            session.discard()
            return f"it has been silent for its session's time-out of {session.timeout:g} s"
        return ""

    def drop(self, reason: str, kind: str = "client_dropped") -> None:
        client_log = self._listener.server.client_log
        client_log.warn(kind, f"dropped {self.channel.who}: {reason}")
        self.end()

    def end(self) -> None:
        if self in self._listener.connections:
            del self._listener.connections[self]
            self._transport.abort()
            self._task.cancel()
            self._listener.spawn(self.channel.detach())

    async def _serve(self) -> None:
        try:
            while await self.channel.process(*await self._next_chunk()):
                if self._unread:
                    await asyncio.sleep(0)  # a queue of requests must not keep the clock waiting
        except ClientRejectedError as error:
            self._refuse(error.code, str(error))
        except Exception:
            library_log.warning("a message could not be served", exc_info=True)
            self._refuse(_Codes.BadDecodingError, "its message could not be served")
        self.end()

    async def _next_chunk(self) -> tuple[ua.Header, Buffer]:
        unread = self._unread
        while True:
            if len(unread) >= _HEADER_BYTES and not self._is_blocked:
                size = int.from_bytes(unread[4:_HEADER_BYTES], "little")
                if bytes(unread[:3]) not in (b"MSG", b"HEL", b"OPN", b"CLO"):
                    reason = "it does not speak OPC UA"
                    raise ClientRejectedError(_Codes.BadTcpMessageTypeInvalid, reason)
                if not _HEADER_BYTES < size <= limits.CHUNK_BYTES:
                    reason = f"it sent a chunk of {size:,} bytes"
                    raise ClientRejectedError(_Codes.BadTcpMessageTooLarge, reason)
                if len(unread) >= size:
                    break
            self._news.clear()
            await self._news.wait()
        chunk = Buffer(bytes(unread[:size]))
        del unread[:size]
        if len(unread) <= _MAX_UNREAD_BYTES:
            self._transport.resume_reading()
        self._seconds["silent"] = 0
        return header_from_binary(chunk), chunk

    def _refuse(self, code: int, reason: str) -> None:
        client_log = self._listener.server.client_log
        client_log.warn("client_refused", f"refused {self.channel.who}: {reason}")
        message = ua.ErrorMessage(status(code), ua.String(status(code).name))
        self._transport.write(uatcp_to_binary(cast(Any, ua.MessageType.Error), message))
