"""Claims the output folder of a command that makes many runs."""

from pathlib import Path

from plantloop.errors import InputError
from plantloop.record.folder import new_folder
from plantloop.text import expand_home


def claim_folder(path: Path | None, name: str, first_file: str) -> Path:
    """Return a new or empty folder, by default one under ``runs``, with an empty file in it.

    Raises:
        InputError: It holds something, or cannot be written.
    """
    try:
        place = new_folder(name) if path is None else expand_home(path)
        place.mkdir(parents=True, exist_ok=True)
        if any(place.iterdir()):
            raise FileExistsError
        # Exclusive, so that only one of two commands that start together gets the folder.
        (place / first_file).touch(exist_ok=False)
    except FileExistsError as error:
        problem = "is not new or empty, and nothing is ever overwritten; name another"
        raise InputError(f"the output folder {path or 'runs'} {problem}") from error
    except OSError as error:
        problem = f"cannot be written: {error.strerror}"
        raise InputError(f"the output folder {path or 'runs'} {problem}") from error
    return place
