"""The virtual rig's ports: a pseudo-terminal, a TCP socket or a real serial port."""

import ipaddress
import os
import re
import select
import socket
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import urlsplit

import serial

from plantloop.core.errors import InputError
from plantloop.hil.rig_schema import RigTable

if sys.platform == "win32":
    _SETUP_ERRORS = (ValueError,)
else:
    import termios
    import tty

    _SETUP_ERRORS = (ValueError, termios.error)

_CHUNK = 512
_LOOPBACK = "socket://127.0.0.1:0"
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")
_FILE_TIME_RESOLUTION = 2.0  # s, on the coarsest file systems
_SERIAL_POLL = 0.002  # s


class EmulatedPort(ABC):
    """The rig's end of the connection to the host. Only one thread may use it.

    Attributes:
        name: The name that the host opens.
        has_wire_time: Whether it has a real transmission time, so that none must be added.
    """

    name: str
    has_wire_time = False

    @abstractmethod
    def plug(self) -> None:
        """Make the port available, under the same name each time, or raise OSError."""

    @abstractmethod
    def unplug(self) -> None:
        """Remove the port, as when its adapter is pulled out."""

    @abstractmethod
    def read(self, timeout: float) -> bytes:
        """Return what the host has sent, waiting no longer than this for it."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send without waiting. Bytes that nobody takes are lost, as on a wire."""

    def close(self) -> None:
        self.unplug()


def open_port(name: str | None, table: RigTable) -> EmulatedPort:
    """Return the port of this name, plugged in; for None, a private one.

    Raises:
        InputError: It cannot be opened, or would replace something.
    """
    if name is None and (sys.platform == "win32" or table.parity != "none"):
        name = _LOOPBACK
    port: EmulatedPort
    if name is not None and "://" in name:
        port = SocketPort(name)
    elif name is not None and _is_serial_device(name):
        port = SerialPort(name, table)
    elif table.parity != "none":
        raise InputError(f"a pseudo-terminal carries no parity; use --port {_LOOPBACK}")
    else:
        port = TerminalPort(name)
    try:
        port.plug()
    except (OSError, ValueError) as error:
        port.close()
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot listen on {port.name}: {reason}") from error
    return port


def _is_serial_device(name: str) -> bool:
    if sys.platform == "win32" or re.fullmatch(r"COM\d+|/dev/(?!shm/).*", name):
        return True
    with suppress(OSError, ValueError):
        return Path(name).is_char_device() and not _leads_to_a_terminal(Path(name))
    return False


def _leads_to_a_terminal(link: Path) -> bool:
    return link.is_symlink() and bool(_PSEUDO_TERMINAL.fullmatch(str(link.readlink())))


class TerminalPort(EmulatedPort):
    """A pseudo-terminal behind a symbolic link, so that it can return under the same name."""

    def __init__(self, path: str | None) -> None:
        self._folder = None
        if path is None:
            self._folder = tempfile.TemporaryDirectory(prefix="plantloop-")
            path = str(Path(self._folder.name, "rig"))
        self._link = Path(path).absolute()
        self.name = str(self._link)
        self._open = ExitStack()

    def plug(self) -> None:
        self._remove_stale_link()
        with ExitStack() as stack:
            self._master, slave = os.openpty()
            stack.callback(os.close, self._master)
            # Held open, so that hosts can come and go without hanging the line up.
            stack.callback(os.close, slave)
            tty.setraw(slave)
            os.set_blocking(self._master, False)
            device = Path(os.ttyname(slave))
            self._link.symlink_to(device)
            stack.callback(self._remove_link_to, device)
            self._open = stack.pop_all()

    def unplug(self) -> None:
        self._open.close()

    def read(self, timeout: float) -> bytes:
        if select.select([self._master], [], [], timeout)[0]:
            with suppress(BlockingIOError):
                return os.read(self._master, _CHUNK)
        return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._master, data)

    def close(self) -> None:
        self.unplug()
        if self._folder is not None:
            self._folder.cleanup()

    def _remove_stale_link(self) -> None:
        link = self._link
        if not os.path.lexists(link):
            return
        if not _leads_to_a_terminal(link):
            raise FileExistsError("it exists, and is not a link left by a virtual rig")
        # Terminal numbers are used again: one that is younger than the link is somebody else's.
        if link.exists() and link.stat().st_ctime < link.lstat().st_mtime + _FILE_TIME_RESOLUTION:
            raise FileExistsError(f"it leads to {link.readlink()}, which is in use")
        link.unlink()

    def _remove_link_to(self, device: Path) -> None:
        with suppress(OSError):
            if self._link.readlink() == device:
                self._link.unlink()


class SocketPort(EmulatedPort):
    """A serial device server on the loopback interface. Like most, it takes one host at a time."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname
            address = ipaddress.IPv4Address(host)
            if parts.scheme != "socket" or (port := parts.port) is None or not address.is_loopback:
                raise ValueError(url)
        except ValueError:
            raise InputError(
                f"cannot listen on {url}: give a loopback address and a port, as in {_LOOPBACK}"
            ) from None
        self.name = url
        self._address = (str(address), port)
        self._listener: socket.socket | None = None
        self._host: socket.socket | None = None

    def plug(self) -> None:
        self._listener = self._listener or self._bind()
        self._listener.listen()
        self._address = self._listener.getsockname()
        self.name = "socket://{}:{}".format(*self._address)

    def unplug(self) -> None:
        self.close()
        # Bound but not listening, it refuses hosts and keeps its number.
        with suppress(OSError):
            self._listener = self._bind()

    def read(self, timeout: float) -> bytes:
        assert self._listener is not None
        sockets = [each for each in (self._host, self._listener) if each is not None]
        ready = select.select(sockets, [], [], timeout)[0]
        # The host first: one that has left must make room for the next.
        if self._host is not None and self._host in ready:
            with suppress(OSError):
                if data := self._host.recv(_CHUNK):
                    return data
            self._disconnect()
        elif ready:
            with suppress(OSError):
                self._accept(self._listener.accept()[0])
        return b""

    def write(self, data: bytes) -> None:
        if self._host is not None:
            with suppress(OSError):
                self._host.send(data)

    def close(self) -> None:
        self._disconnect()
        if self._listener is not None:
            self._listener.close()
            self._listener = None

    def _bind(self) -> socket.socket:
        with ExitStack() as stack:
            listener = stack.enter_context(socket.socket())
            if sys.platform != "win32":  # where it would let two programs share the port
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setblocking(False)
            listener.bind(self._address)
            stack.pop_all()
        return listener

    def _accept(self, host: socket.socket) -> None:
        if self._host is not None:
            host.close()
            return
        self._host = host
        host.setblocking(False)
        host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _disconnect(self) -> None:
        if self._host is not None:
            self._host.close()
            self._host = None


class SerialPort(EmulatedPort):
    """A real port, with a hardware controller at the other end of the cable."""

    has_wire_time = True

    def __init__(self, name: str, table: RigTable) -> None:
        self.name = name
        self._serial = serial.Serial(
            baudrate=table.baudrate,
            parity=table.parity[0].upper(),
            timeout=0,
            write_timeout=_SERIAL_POLL * 50,
            exclusive=True,
        )
        self._serial.port = name

    def plug(self) -> None:
        try:
            self._serial.open()
        except _SETUP_ERRORS as error:
            raise OSError(f"it refuses the baud rate or the parity: {error}") from error

    def unplug(self) -> None:
        self._serial.close()

    def read(self, timeout: float) -> bytes:
        # Windows cannot wait on a port, and a new time-out would configure the adapter again.
        if not (data := self._serial.read(_CHUNK)):
            time.sleep(min(timeout, _SERIAL_POLL))
        return data

    def write(self, data: bytes) -> None:
        with suppress(serial.SerialTimeoutException):
            self._serial.write(data)
