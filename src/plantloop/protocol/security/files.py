"""Finds and writes the files of a security folder."""

import os
import tempfile
from pathlib import Path

from plantloop.core.errors import InputError


def exists(path: Path) -> bool:
    """Return whether there is such a file.

    Raises:
        InputError: That cannot be determined, as in another user's folder.
    """
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    return True


def write_private(path: Path, data: bytes) -> None:
    """Write a file whole or not at all. Except on Windows, only its owner may read it.

    Raises:
        InputError: It cannot be written.
    """
    try:
        handle, draft = tempfile.mkstemp(".part", dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            Path(draft).replace(path)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
