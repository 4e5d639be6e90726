"""Endpoint URLs, and whether a server can listen at one."""

import errno
import ipaddress
import socket
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

from plantloop.core.errors import InputError


def is_loopback(host: str) -> bool:
    """Whether a name or an address means this computer, whatever any name server says."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def resolve(host: str) -> tuple[socket.AddressFamily, str]:
    """Return one address of a host to listen at, IPv4 if it has one, or raise OSError."""
    # One address only: with port 0, IPv4 and IPv6 would each pick a port of their own.
    choices = socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM)
    family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
    return family, str(address[0])


@dataclass(frozen=True)
class Endpoint:
    """An ``opc.tcp://`` address. For a server, port 0 means any free port."""

    host: str
    port: int
    path: str = ""

    @classmethod
    def parse(cls, url: str) -> "Endpoint":
        """Read a URL, with port 4840 if it gives none.

        Raises:
            ValueError: It is not an OPC UA address.
        """
        if "@" in url:
            # Not echoed, because it may hold a password.
            raise ValueError("must not hold a user name or password")
        try:
            parts = urlsplit(url.strip())
            if parts.scheme == "opc.tcp" and parts.hostname and parts.hostname.encode("idna"):
                return cls(parts.hostname, 4840 if parts.port is None else parts.port, parts.path)
        except ValueError:
            pass
        raise ValueError(f"must look like opc.tcp://127.0.0.1:4840, not {url!r}")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"opc.tcp://{host}:{self.port}{self.path}"

    @property
    def from_here(self) -> "Endpoint":
        """The endpoint for a client on the server's computer. Windows cannot connect to 0.0.0.0."""
        return replace(self, host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    def bind_address(self) -> tuple[str, int]:
        """Return the one address to listen at, after checking that it is free.

        Raises:
            InputError: It is in use, or not an address of this computer.
        """
        try:
            family, host = resolve(self.host)
            socket.create_server((host, self.port), family=family).close()
        except OSError as error:
            raise self.cannot_listen(error) from error
        return host, self.port

    def cannot_listen(self, error: OSError) -> InputError:
        """Return the error to raise when listening has failed."""
        why = error.strerror or str(error)
        if error.errno == errno.EADDRINUSE:
            why = f"port {self.port} is already in use; choose another, or port 0 for any free one"
        return InputError(f"cannot listen at {self}: {why}")
