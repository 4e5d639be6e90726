"""The web server's address and security settings, which are checked before anything starts."""

import errno
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from plantloop.core.errors import InputError
from plantloop.protocol.endpoint import is_loopback, resolve
from plantloop.protocol.security.folder import SecurityFolder
from plantloop.protocol.security.users import read_users

DEFAULT_PORT = 8480


@dataclass(frozen=True)
class ListenAddress:
    """The web server's settings.

    Attributes:
        port: None for the default port, or any free one if that is taken.
        users: The security folder whose users may log in; None for no login.
        certificate: A PEM file, for HTTPS.
        key: Its private key, unless that is in the same file.
    """

    host: str = "127.0.0.1"
    port: int | None = None
    users: Path | None = None
    certificate: Path | None = None
    key: Path | None = None

    @property
    def users_file(self) -> Path | None:
        return None if self.users is None else SecurityFolder(self.users).users

    def check(self) -> None:
        """Raise InputError unless the page can be served like this, and safely."""
        if self.users_file is None and not is_loopback(self.host):
            raise InputError(
                f"at {self.host or 'every address'} other computers could operate the plant, so "
                "the page needs a login: add --users DIR (see 'plantloop security user --help')"
            )
        if self.users_file and not read_users(self.users_file):
            raise InputError(
                f"nobody could log in to the page: {self.users} has no users; "
                f"add one with 'plantloop security user {self.users} NAME --role operator'"
            )
        if self.key and not self.certificate:
            raise InputError("--https-key needs --https-certificate")
        if self.certificate:
            try:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(self.certificate, self.key, password="")
            except OSError as error:
                raise InputError(
                    f"cannot serve HTTPS with {self.certificate}: it takes a PEM certificate and "
                    f"its key without a passphrase ({error.strerror or error})"
                ) from error

    def listen(self) -> socket.socket:
        """Return the listening socket.

        Raises:
            InputError: The address is in use, or not one of this computer's.
        """
        try:
            family, host = resolve(self.host)
            if self.port is not None:
                return socket.create_server((host, self.port), family=family)
            try:
                return socket.create_server((host, DEFAULT_PORT), family=family)
            except OSError:
                return socket.create_server((host, 0), family=family)
        except (OSError, UnicodeError) as error:
            why = str(error)
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                why = f"port {self.port} is in use; choose another, or 0 for any free one"
            raise InputError(f"the page cannot listen at {self.host}: {why}") from error

    def url(self, port: int) -> str:
        """Return the address to open in a browser."""
        host = socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host
        scheme = "https" if self.certificate else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}/"
