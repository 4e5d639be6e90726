"""Hashes and checks passwords with scrypt, and reads one from where a user keeps it."""

import base64
import hashlib
import hmac
import os
import re
import secrets
import unicodedata
from pathlib import Path

from plantloop.core.errors import InputError
from plantloop.core.files import read_text

PASSWORD_VARIABLE = "PLANTLOOP_PASSWORD"
MIN_LENGTH = 8
MAX_LENGTH = 200

# The cost is in the hash, so that it can be raised later. These take 16 MiB.
_COST = (14, 8, 5)
_HASH = re.compile(
    r"\$scrypt\$ln=(1[0-7]),r=([1-8]),p=([1-9])\$([A-Za-z0-9+/]{22})\$([A-Za-z0-9+/]{43})"
)
_MAX_MEMORY = 2**28


def hash_password(password: str) -> str:
    """Return a salted hash in the PHC string format. That takes a few tenths of a second.

    Raises:
        InputError: The password is too short or too long.
    """
    if not MIN_LENGTH <= len(password) <= MAX_LENGTH:
        raise InputError(f"a password must have {MIN_LENGTH} to {MAX_LENGTH} characters")
    salt = secrets.token_bytes(16)
    digest = _scrypt(password, salt, *_COST)
    return "$scrypt$ln={},r={},p={}${}${}".format(*_COST, _text(salt), _text(digest))


def is_hash(text: str) -> bool:
    """Return whether ``verify_password`` can use this."""
    return _HASH.fullmatch(text) is not None


def verify_password(password: str, hashed: str | None) -> bool:
    """Return whether they match. With no hash, as for an unknown user, it takes just as long."""
    if (parts := _HASH.fullmatch(hashed or "")) is None:
        _scrypt(password, bytes(16), *_COST)
        return False
    *cost, salt, digest = parts.groups()
    actual = _scrypt(password, base64.b64decode(f"{salt}=="), *map(int, cost))
    return hmac.compare_digest(_text(actual), digest)


def stored_password(file: Path | None, variable: str = PASSWORD_VARIABLE) -> str | None:
    """Return the one line of a file, or else an environment variable, or else None.

    Raises:
        InputError: The file cannot be read, or is not one line.
    """
    if file is None:
        return os.environ.get(variable) or None
    try:
        password = read_text(file, 16 * MAX_LENGTH).strip("\n")
    except InputError as error:
        # The path is left out, because the user may have given the password in its place.
        raise InputError(f"the password file {error}") from None
    if not password or "\n" in password:
        raise InputError(f"the password file {file} must hold the password alone, on one line")
    return password


def _scrypt(password: str, salt: bytes, log_n: int, r: int, p: int) -> bytes:
    # Systems differ in how they compose an accented letter.
    data = unicodedata.normalize("NFKC", password[: MAX_LENGTH + 1]).encode(errors="replace")
    return hashlib.scrypt(data, salt=salt, n=2**log_n, r=r, p=p, maxmem=_MAX_MEMORY, dklen=32)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode().rstrip("=")
