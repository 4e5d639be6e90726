"""The server's TCP connections, with their limits and time-outs.

No connection can delay the clock or another connection, and each has bounded buffers.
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
_MAX_UNREAD_BYTES = 2 * limits.MAX_CHUNK_BYTES


class TcpListener:
    """Accepts connections, and checks each once a second.

    Time-outs count these checks, not wall time, so a stalled server does not drop its clients.
    """

    def __init__(self, table: SessionTable, policies: list[Any]) -> None:
        self.table = table
        self.policies = policies
        # Oldest first.
        self.connections: dict[_TcpConnection, None] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def start(self, host: str, port: int) -> int:
        """Listen, and return the port."""
        loop = asyncio.get_running_loop()
        self._socket = await loop.create_server(lambda: _TcpConnection(self), host, port)
        self._periodic_tasks = [self.spawn(self._count_seconds())]
        if self.table.authenticator is not None:
            self._periodic_tasks.append(self.spawn(self._review_logins(self.table.authenticator)))
        return int(self._socket.sockets[0].getsockname()[1])

    async def stop(self) -> None:
        """Stop listening, and end every connection and session."""
        self._socket.close()
        for task in self._periodic_tasks:
            task.cancel()
        for connection in list(self.connections):
            connection.end()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for session in list(self.table.detached):
            session.discard()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task that ``stop`` waits for."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def make_room(self) -> None:
        """Drop one pending connection if they are at their limit.

        Untrusted ones go first, then those of the address with the most, then the oldest.
        """
        pending = [each for each in self.connections if each.is_pending]
        if len(pending) >= limits.MAX_PENDING_CONNECTIONS:
            counts = Counter(each.host for each in pending)
            chosen = max(pending, key=lambda e: (e.channel.certificate is None, counts[e.host]))
            chosen.drop(f"{len(pending)} connections have no session, and another has arrived")

    async def _count_seconds(self) -> None:
        while True:
            await asyncio.sleep(1)
            self.table.client_log.log_suppressed()
            self.table.count_second()
            for connection in list(self.connections):
                connection.count_second()

    async def _review_logins(self, authenticator: Authenticator) -> None:
        """Drop each client whose certificate or user has been removed or changed."""
        while True:
            await asyncio.sleep(_REVIEW_SECONDS)
            admitted = {
                session: session.login
                for session in self.table.sessions.values()
                if session.login is not None
            }
            revoked = await authenticator.review(set(admitted.values()))
            reasons = {key: revoked[each] for key, each in admitted.items() if each in revoked}
            for session in reasons:
                session.discard()
            for connection in list(self.connections):
                if (current := connection.channel.session) is not None and current in reasons:
                    connection.drop(reasons[current], "access_withdrawn")


class _TcpConnection(asyncio.Protocol):
    def __init__(self, listener: TcpListener) -> None:
        self._listener = listener
        self._unread = bytearray()
        self._is_blocked = False
        self._wake = asyncio.Event()
        self._seconds = Counter[str]()

    @property
    def is_pending(self) -> bool:
        """Whether it has neither an admitted session nor an attached controller."""
        session = self.channel.session
        return session is None or not (session in session.table.clients or session.is_attached)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        listener = self._listener
        self._transport = cast(asyncio.Transport, transport)
        if transport.get_extra_info("peername") is None:  # it has gone already
            transport.close()
            return
        self.channel = ClientConnection(
            listener.table, self._transport, listener.policies, self.end
        )
        self.host = self.channel.host
        self._transport.set_write_buffer_limits(limits.MAX_UNSENT_BYTES)
        listener.make_room()
        listener.connections[self] = None
        self._task = listener.spawn(self._serve())

    def connection_lost(self, exc: Exception | None) -> None:
        self.end()

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > _MAX_UNREAD_BYTES:
            self._transport.pause_reading()
        self._wake.set()

    def pause_writing(self) -> None:
        self._is_blocked = True

    def resume_writing(self) -> None:
        self._is_blocked = False
        self._seconds["blocked"] = 0
        self._wake.set()

    def count_second(self) -> None:
        """Advance the time-outs by one second, and drop the connection if one has run out."""
        seconds = self._seconds
        session = self.channel.session
        states = {"pending": self.is_pending, "blocked": self._is_blocked, "silent": True}
        for state, lasts in states.items():
            seconds[state] = seconds[state] + 1 if lasts else 0
        if seconds["pending"] > limits.PENDING_TIMEOUT:
            timeout = limits.PENDING_TIMEOUT
            self.drop(f"no session was activated, or no controller attached, within {timeout} s")
        elif session is None or session not in session.table.clients or session.is_attached:
            return  # an attached controller is supervised by the watchdog
        elif max(session.publisher.late_seconds, seconds["blocked"]) > limits.STALL_TIMEOUT:
            self.drop(f"it has not fetched its data for {limits.STALL_TIMEOUT} s")
        elif seconds["silent"] > session.timeout:
            session.discard()
            self.drop(f"it has been silent for its session's time-out of {session.timeout:g} s")

    def drop(self, reason: str, kind: str = "client_dropped") -> None:
        self._listener.table.client_log.warn(kind, f"dropped {self.channel.who}: {reason}")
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
                if not _HEADER_BYTES < size <= limits.MAX_CHUNK_BYTES:
                    reason = f"it sent a chunk of {size:,} bytes"
                    raise ClientRejectedError(_Codes.BadTcpMessageTooLarge, reason)
                if len(unread) >= size:
                    break
            self._wake.clear()
            await self._wake.wait()
        chunk = Buffer(bytes(unread[:size]))
        del unread[:size]
        if len(unread) <= _MAX_UNREAD_BYTES:
            self._transport.resume_reading()
        self._seconds["silent"] = 0
        return header_from_binary(chunk), chunk

    def _refuse(self, code: int, reason: str) -> None:
        client_log = self._listener.table.client_log
        client_log.warn("client_refused", f"refused {self.channel.who}: {reason}")
        message = ua.ErrorMessage(status(code), ua.String(status(code).name))
        self._transport.write(uatcp_to_binary(cast(Any, ua.MessageType.Error), message))
