"""A client's credentials for a secured server."""

from dataclasses import dataclass, field
from pathlib import Path

from plantloop.protocol.security.users import UserRole


@dataclass(frozen=True)
class Credentials:
    """A client's security folder, and its user. With no user it is anonymous."""

    folder: Path
    user: str = ""
    password: str = field(default="", repr=False)


def own_user(role: UserRole) -> str:
    """Return the user name of a supervisor's processes. No users file can hold this name."""
    return f"run:{role}"
