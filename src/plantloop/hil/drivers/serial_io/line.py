"""The serial line: one exchange at a time, so that a reply is never matched to a wrong request."""

import errno
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import serial

from plantloop.hil.drivers.serial_io import errors
from plantloop.hil.drivers.serial_io.timing import LATE_MARGIN, LineTiming
from plantloop.hil.sockets import drop_unsent_on_close

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)

# The port's own time-out is set once: changing it renegotiates an RFC 2217 link, and fails on
# a pseudo-terminal with parity. Deadlines are kept here instead.
_READ_SLICE = 0.02
_MAX_FRAME = 300
_BUSY = (errno.EAGAIN, errno.EBUSY)
_OPEN_HINTS = {
    errno.ENOENT: "no such device; is the adapter plugged in?",
    errno.EACCES: "permission denied; on Linux, join the group 'dialout'",
    **dict.fromkeys(_BUSY, "another program is using it"),
}


def show(frame: bytes) -> str:
    """Format an ASCII frame as text, and any other in hexadecimal."""
    text = frame[:80].removesuffix(b"\r").decode("latin-1")
    if text and text.isascii() and text.isprintable():
        return f"'{text}'"
    return frame[:24].hex(" ").upper() + (" ..." if len(frame) > 24 else "")


class SerialLine:
    """A port, for use by one thread at a time.

    Attributes:
        urgent: Called before each exchange, to put feeds and writes first.
        exchanges: How many requests have been sent.
        failures: How many of them got no valid reply.
    """

    def __init__(self, timing: LineTiming) -> None:
        self.timing = timing
        self.urgent: Callable[[], None] = lambda: None
        self.exchanges = 0
        self.failures = 0
        self._table = timing.table
        self._port: serial.Serial | None = None
        self._held = False
        self._request = self._reply = b""
        self._free_at = 0.0
        self._late_until = 0.0
        self._silent_since: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether the port is open."""
        return self._port is not None

    def open(self) -> None:
        """Open and lock the port, or raise PortError."""
        table = self._table
        self._silent_since = None
        try:
            self._port = serial.serial_for_url(
                table.port,
                baudrate=table.baudrate,
                parity=table.parity[0].upper(),
                timeout=_READ_SLICE,
                # RFC 2217 refuses a write time-out; its socket has one of its own.
                write_timeout=None if table.port.startswith("rfc2217:") else self.timing.stall,
                exclusive=True,
            )
        except (*_PORT_ERRORS, ValueError) as error:
            number = getattr(error, "errno", 0)
            cause = _OPEN_HINTS.get(number, error)
            kind = errors.PortBusyError if number in _BUSY else errors.PortError
            raise kind(f"the port {table.port} cannot be opened: {cause}") from error
        if table.port.startswith("socket:"):
            # Or else a request would wait for the TCP acknowledgement of an unanswered feed.
            link = socket.socket(fileno=self._port.fileno())
            with suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.detach()

    def close(self) -> None:
        """Close the port. A network connection that has fallen silent drops what is unsent."""
        if (port := self._port) is not None:
            self._port = None
            # pyserial has no public way to the socket of an RFC 2217 port.
            if self._silent_since is not None and (link := getattr(port, "_socket", None)):
                drop_unsent_on_close(link)
            with suppress(*_PORT_ERRORS):
                port.close()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Run ``urgent`` first, then keep the line for the exchanges within."""
        held = self._held
        self._held = True
        try:
            if not held:
                self.settle()
                self.urgent()
            self.settle()
            yield
        finally:
            self._held = held

    def settle(self) -> None:
        """Discard input until no late reply can come any more, and the line is quiet."""
        with self._open_port() as port:
            while self._free_at - time.monotonic() > _READ_SLICE:
                port.read(_MAX_FRAME)
            time.sleep(max(self._free_at - time.monotonic(), 0))
            # Something that never stops talking must not hold up the feeds for ever.
            give_up = time.monotonic() + LATE_MARGIN
            while port.in_waiting and time.monotonic() < give_up:
                while port.read(_MAX_FRAME) and time.monotonic() < give_up:
                    pass

    def exchange(self, request: bytes, max_reply: int, is_whole: Callable[[bytes], bool]) -> bytes:
        """Send a request, and return its reply of at most about ``max_reply`` bytes.

        The caller must ``reject`` a reply that it cannot make sense of.

        Raises:
            ReplyTimeoutError, BadFrameError, PortError
        """
        with self.turn(), self._open_port() as port:
            deadline, start = self._send(port, request, max_reply)
            self._reply = reply = self._receive(port, start, deadline, is_whole)
        self._free_at = time.monotonic() + self.timing.gap
        if not reply:
            self._fail()
            self._reopen_if_silent()
            problem = f"did not answer {show(request)} within {self._table.timeout:g} s"
            raise errors.ReplyTimeoutError(problem)
        self._silent_since = None
        if not is_whole(reply):
            raise self.reject("which is incomplete")
        return reply

    def broadcast(self, request: bytes) -> None:
        """Send a request that no module answers."""
        with self.turn(), self._open_port() as port:
            self._send(port, request, 0)
        self._free_at = time.monotonic() + len(request) * self.timing.character + self.timing.gap

    def reject(self, why: str) -> errors.BadFrameError:
        """Drop the last reply, and return the error to raise. The true one may be yet to come."""
        self._fail()
        reply = self._reply
        answer = f"answered {show(self._request)} with {show(reply)}"
        if not self._table.echo and reply and self._request.startswith(reply[: len(self._request)]):
            hint = "which looks like the adapter's echo; if so, set rig.echo = true"
            return errors.EchoError(f"{answer}, {hint}")
        return errors.BadFrameError(f"{answer}, {why}")

    def _reopen_if_silent(self) -> None:
        """Replace a network connection on which nothing has come for long.

        If its far end has vanished, it shows no error, and would deliver old writes later.
        """
        now = time.monotonic()
        if self._silent_since is None:
            self._silent_since = now
        elif "://" in self._table.port and now - self._silent_since > self.timing.output_tolerance:
            self.close()
            self.open()

    def _fail(self) -> None:
        self.failures += 1
        self._free_at = self._late_until

    def _send(self, port: serial.Serial, request: bytes, max_reply: int) -> tuple[float, bytes]:
        """Return the deadline for the reply, and as much of it as came with the echo."""
        self._request = request
        self.exchanges += 1
        port.write(request)
        wire_time = (len(request) + max_reply) * self.timing.character
        deadline = time.monotonic() + wire_time + self._table.timeout
        self._late_until = deadline + self._table.timeout + LATE_MARGIN
        if not self._table.echo:
            return deadline, b""
        self._reply = self._receive(port, b"", deadline, lambda got: len(got) >= len(request))
        if not self._reply.startswith(request):
            self._fail()
            got = show(self._reply) or "nothing"
            raise errors.EchoError(
                f"was sent {show(request)}, and {got} came in place of the adapter's echo; "
                "if it has none, set rig.echo = false"
            )
        return deadline, self._reply[len(request) :]

    def _receive(
        self, port: serial.Serial, data: bytes, deadline: float, is_whole: Callable[[bytes], bool]
    ) -> bytes:
        # Past the deadline, what is waiting still counts: this process may have been held up.
        while not is_whole(data) and len(data) < _MAX_FRAME:
            waiting = port.in_waiting
            if not waiting and time.monotonic() >= deadline:
                break
            data += port.read(min(max(waiting, 1), _MAX_FRAME))
        return data

    @contextmanager
    def _open_port(self) -> Iterator[serial.Serial]:
        if self._port is None:
            raise errors.PortError(f"the port {self._table.port} is closed")
        try:
            yield self._port
        except _PORT_ERRORS as error:
            # At once: a USB adapter that returns while its old name is held gets another name.
            self.close()
            self._free_at = self._late_until
            raise errors.PortError(f"the port {self._table.port} has gone: {error}") from error
