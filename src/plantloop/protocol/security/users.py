"""The users file: each user's role and password hash."""

import re
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from plantloop.core.errors import InputError, suggest
from plantloop.core.files import parse_toml, read_text
from plantloop.protocol.security.files import exists, write_private
from plantloop.protocol.security.passwords import is_hash

FORMAT = 1

_NAME = re.compile(r"\w[\w.@-]{0,63}")
_MAX_BYTES = 1_000_000


class UserRole(StrEnum):
    """A user's rights. Each role includes those before it."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    CONTROLLER = "controller"

    def includes(self, other: "UserRole") -> bool:
        """Whether this role has all the rights of another."""
        order = list(UserRole)
        return order.index(self) >= order.index(other)


class User(NamedTuple):
    """One entry of the file."""

    role: UserRole
    password_hash: str


def check_name(name: str) -> None:
    """Raise InputError unless this is a valid user name."""
    if not _NAME.fullmatch(name):
        rule = "a user's name has up to 64 letters, digits and . _ @ -"
        raise InputError(f"{rule}, unlike {name[:80]!r}")


def read_users(path: Path) -> dict[str, User]:
    """Return the users by name. A file that does not exist has none.

    Raises:
        InputError: It is damaged, or of a newer format.
    """
    if not exists(path):
        return {}
    try:
        document = parse_toml(read_text(path, _MAX_BYTES))
        version = document.pop("format", None)
        users = document.pop("users", {})
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"has format {version}, which needs a newer plantloop")
        if version != FORMAT or document or not isinstance(users, dict):
            raise InputError(f"must hold 'format = {FORMAT}' and [users.<name>] tables only")
        return {name: _user(name, table) for name, table in users.items()}
    except (InputError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error


def _user(name: str, table: Any) -> User:
    check_name(name)
    if not isinstance(table, dict) or set(table) != set(User._fields):
        raise InputError(f"users.{name} must have the keys role and password_hash, and no others")
    role = str(table["role"])
    hashed = str(table["password_hash"])
    if role not in list(UserRole):
        raise InputError(f"users.{name}.role: {suggest(role, map(str, UserRole))}")
    if not is_hash(hashed):
        raise InputError(f"users.{name}.password_hash is damaged; delete that table")
    return User(UserRole(role), hashed)


def write_users(path: Path, users: Mapping[str, User]) -> None:
    """Replace the file, whole or not at all."""
    tables = {
        name: {"role": user.role.value, "password_hash": user.password_hash}
        for name, user in users.items()
    }
    write_private(path, tomli_w.dumps({"format": FORMAT, "users": tables}).encode())
