"""What a client shows a secured server."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Login:
    """A client's security folder, and its user. With no user it is anonymous."""

    folder: Path
    user: str = ""
    password: str = field(default="", repr=False)
