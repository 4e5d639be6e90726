"""A security folder: one party's certificate and key, its trust list, and a server's users."""

import socket
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat

from plantloop.core.errors import InputError, suggest
from plantloop.core.files import read_text
from plantloop.protocol.security import certificates
from plantloop.protocol.security.files import exists, write_private

MAX_REJECTED = 20


class SecurityFolder:
    """The paths of a party's files. The trust list is read anew for each connection."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.certificate = path / "certificate.der"
        self.key = path / "key.pem"
        self.trusted = path / "trusted"
        self.rejected = path / "rejected"
        self.users = path / "users.toml"

    def create(self, hosts: Iterable[str] = ()) -> x509.Certificate:
        """Make the certificate and its key, for this computer's names and ``hosts``.

        Raises:
            InputError: The folder has either already, or cannot be written.
        """
        for path in (self.certificate, self.key):
            if exists(path):
                raise InputError(f"{path} exists already, and is never overwritten")
        own = filter(certificates.alt_name_of, [socket.gethostname(), "localhost", "127.0.0.1"])
        name = self.path.resolve().name
        certificate, key = certificates.make(name, [*hosts, *own], datetime.now(UTC))
        _make_folder(self.path)
        _make_folder(self.trusted)
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.NoEncryption())
        write_private(self.key, pem)
        write_private(self.certificate, certificates.to_der(certificate))
        return certificate

    def require(self) -> x509.Certificate:
        """Return the party's certificate.

        Raises:
            InputError: This is not a security folder.
        """
        if not exists(self.certificate):
            raise InputError(
                f"{self.path} is not a security folder: it has no {self.certificate.name}; "
                "make one with 'plantloop security new'"
            )
        return certificates.read(self.certificate)

    def identity(self) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
        """Return the party's certificate and key.

        Raises:
            InputError: They are missing, damaged, out of date, or do not belong together.
        """
        certificate = self.require()
        if problem := certificates.validity_problem(certificate, datetime.now(UTC)):
            raise InputError(f"{self.certificate} {problem}")
        try:
            key = _load_key(read_text(self.key, certificates.MAX_BYTES))
        except InputError as error:
            raise InputError(f"{self.key} {error}") from error
        except (ValueError, TypeError, UnsupportedAlgorithm) as error:
            raise InputError(f"{self.key} is not a PEM key without a passphrase") from error
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise InputError(f"{self.key} is not the key of {self.certificate}")
        return certificate, key

    def revision(self) -> object:
        """Return a value that changes with the trust list and the users file, and reads neither.

        Raises:
            OSError: The folder cannot be read.
        """
        paths = [self.users]
        with suppress(FileNotFoundError):
            paths += self.trusted.iterdir()
        found = {}
        for path in paths:
            with suppress(FileNotFoundError):
                state = path.stat()
                found[path] = (state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns)
        return found

    def trust(self, certificate: x509.Certificate) -> Path:
        """Add a certificate to the trust list, and return its file."""
        path = _store(self.trusted, certificate)
        with suppress(OSError):
            (self.rejected / path.name).unlink()
        return path

    def distrust(self, which: str) -> str:
        """Take the certificate of this name or fingerprint off the trust list, and describe it.

        Raises:
            InputError: There is not exactly one, or its file cannot be deleted.
        """
        trusted = listed(self.trusted)
        digits = which.replace(":", "").upper()
        found = {
            path: each
            for path, each in trusted.items()
            if which == certificates.name_of(each) or digits == certificates.fingerprint(each)
        }
        labels = sorted({certificates.label(each) for each in found.values()})
        if not labels:
            names = map(certificates.name_of, trusted.values())
            raise InputError(f"{self.path} trusts no '{which}'; {suggest(which, names)}")
        if len(labels) > 1:
            raise InputError(f"give the fingerprint, to choose among {', '.join(labels)}")
        for path in found:
            try:
                path.unlink()
            except OSError as error:
                raise InputError(f"cannot delete {path}: {error.strerror}") from error
        return labels[0]

    def trust_problem(self, certificate: x509.Certificate) -> str | None:
        """Return why a peer's certificate is refused, or None if it is trusted and valid.

        A party trusts its own certificate. An unknown one is stored in ``rejected``, which keeps
        the newest only.
        """
        trusted = listed(self.trusted).values()
        if certificate in trusted or certificate == self.require():
            return certificates.validity_problem(certificate, datetime.now(UTC))
        try:
            path = _store(self.rejected, certificate)
            kept = sorted(self.rejected.glob("*.der"), key=lambda each: each.stat().st_mtime)
            for old in [each for each in kept if each != path][: 1 - MAX_REJECTED]:
                old.unlink()
        except (InputError, OSError):
            return f"is not in {self.trusted}"
        issuers = {each.subject for each in trusted if certificates.is_authority(each)}
        remark = ""
        if certificate.issuer in issuers - {certificate.subject}:
            remark = " (it names a trusted authority as its issuer, but that is not enough)"
        return (
            f"is not trusted{remark}; if that fingerprint is the right one, run: "
            f'plantloop security trust "{self.path}" "{path}"'
        )


def listed(folder: Path) -> dict[Path, x509.Certificate]:
    """Return the certificates in a folder. Its other files are ignored."""
    found = {}
    for path in sorted(folder.glob("*")):
        with suppress(InputError):
            if path.is_file():
                found[path] = certificates.read(path)
    return found


# Loading checks the key's primes, which takes too long to repeat at each reconnection.
@lru_cache(maxsize=4)
def _load_key(pem: str) -> object:
    return serialization.load_pem_private_key(pem.encode(), None)


def _store(folder: Path, certificate: x509.Certificate) -> Path:
    name = f"{certificates.name_of(certificate)}-{certificates.fingerprint(certificate)}.der"
    path = folder / name
    data = certificates.to_der(certificate)
    _make_folder(folder)
    if not exists(path) or path.stat().st_size != len(data):
        write_private(path, data)
    return path


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from error
