"""Makes, reads and describes OPC UA application certificates."""

import ipaddress
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from plantloop.core.errors import InputError
from plantloop.core.files import read_text

MAX_BYTES = 65_536
VALID_YEARS = 5

_KEY_BITS = 2048
_DER_SEQUENCE = b"\x30\x82"
# A lab computer's clock may be behind the one that made the certificate.
_BACKDATING = timedelta(days=2)


def make(
    name: str, hosts: Iterable[str], now: datetime
) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    """Return a self-signed certificate, good for a server and for a client, and its key.

    Raises:
        InputError: A host is neither a computer's name nor an address.
    """
    alt_names = []
    for host in dict.fromkeys(hosts):
        if (alt_name := alt_name_of(host)) is None:
            raise InputError(f"{host!r} is neither a computer's name nor an IP address")
        alt_names.append(alt_name)
    key = rsa.generate_private_key(65537, _KEY_BITS)
    common_name = x509.NameAttribute(NameOID.COMMON_NAME, file_stem(name))
    subject = x509.Name([common_name, x509.NameAttribute(NameOID.ORGANIZATION_NAME, "plantloop")])
    uri = x509.UniformResourceIdentifier(f"urn:plantloop:{file_stem(name)}:{uuid.uuid4().hex[:8]}")
    # OPC UA part 6 asks for these uses, and for certificate signing if self-signed.
    uses = x509.KeyUsage(True, True, True, True, False, True, False, False, False)
    sides = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public = key.public_key()
    start = now - _BACKDATING
    end = now + timedelta(days=365 * VALID_YEARS)
    certificate = (
        x509.CertificateBuilder(subject, subject, public, x509.random_serial_number(), start, end)
        .add_extension(x509.SubjectAlternativeName([uri, *alt_names]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(uses, critical=True)
        .add_extension(x509.ExtendedKeyUsage(sides), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate, key


def alt_name_of(host: str) -> x509.GeneralName | None:
    """Return a computer's name or address as a subject alternative name; None if invalid."""
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host))
    with suppress(UnicodeError):
        if re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*", host):
            return x509.DNSName(host.encode("idna").decode())
    return None


def from_der(data: bytes | None) -> x509.Certificate:
    """Return the first certificate of a chain.

    Raises:
        ValueError: The data is not a certificate.
    """
    if not data or not data.startswith(_DER_SEQUENCE):
        raise ValueError("not a certificate")
    try:
        certificate = x509.load_der_x509_certificate(data[: 4 + int.from_bytes(data[2:4])])
        # These parts are parsed only when first used.
        _ = certificate.subject, certificate.extensions
    except Exception as error:  # the library's errors have no common root
        raise ValueError("not a certificate") from error
    return certificate


def to_der(certificate: x509.Certificate) -> bytes:
    """Return a certificate as OPC UA sends it."""
    return certificate.public_bytes(serialization.Encoding.DER)


def read(path: Path) -> x509.Certificate:
    """Read a DER or PEM file.

    Raises:
        InputError: It cannot be read, or holds no certificate.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES)
        if not data.startswith(_DER_SEQUENCE):
            data = to_der(x509.load_pem_x509_certificate(read_text(path, MAX_BYTES).encode()))
        return from_der(data)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except (ValueError, InputError, x509.InvalidVersion) as error:
        raise InputError(f"{path} is not a certificate in DER or PEM form") from error


def fingerprint(certificate: x509.Certificate) -> str:
    """Return the SHA-1 thumbprint, as other OPC UA programs show it. Trust never rests on it."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def name_of(certificate: x509.Certificate) -> str:
    """Return the common name, made fit for a file name and a log."""
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return file_stem(str(names[0].value) if names else "")


def file_stem(name: str) -> str:
    """Return a name in letters, digits and dashes."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", name)[:40].strip("-") or "unnamed"


def label(certificate: x509.Certificate) -> str:
    """Name a certificate in a message."""
    return f"'{name_of(certificate)}' (fingerprint {fingerprint(certificate)})"


def application_uri(certificate: x509.Certificate) -> str:
    """Return the URI of the application that it was made for, or ""."""
    with suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")
    return ""


def is_authority(certificate: x509.Certificate) -> bool:
    """Return whether a certificate is marked as one that may issue others."""
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return False


def validity_problem(certificate: x509.Certificate, now: datetime) -> str | None:
    """Return why a certificate cannot be used, even if trusted; or None."""
    clock = f"and this computer's date is {now:%Y-%m-%d}"
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}, {clock}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d}, {clock}"
    key = certificate.public_key()
    if not isinstance(key, rsa.RSAPublicKey) or not 2048 <= key.key_size <= 4096:
        return "does not have an RSA key of 2048 to 4096 bits"
    return None
