"""The errors that plantloop raises, under one root, and the words that go in them."""

import difflib
import traceback
from collections.abc import Iterable
from pathlib import Path

_PACKAGE_FOLDER = Path(__file__).parent


class PlantloopError(Exception):
    """Root of every error that plantloop raises on purpose."""


class InputError(PlantloopError):
    """What the user asked for cannot be started. Nothing was run or overwritten."""


class ScenarioError(InputError):
    """A scenario is wrong.

    Attributes:
        problem: What is wrong.
        key: The dotted key at fault, or "" for the scenario as a whole.
        origin: The file or shipped name, or "" where it is not known.
    """

    def __init__(self, problem: str, key: str = "", origin: str = "") -> None:
        super().__init__(problem, key, origin)
        self.problem = problem
        self.key = key
        self.origin = origin

    def __str__(self) -> str:
        return ": ".join(part for part in (self.origin, self.key, self.problem) if part)


class DivergenceError(PlantloopError):
    """A model's state is no longer finite."""


class LinkError(PlantloopError):
    """The plant server cannot be reached, or refused a command."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return the second half of a message about an unknown name: what would be valid."""
    choices = {choice.casefold(): choice for choice in valid}
    if not choices:
        return "there are none to choose from"
    nearest = difflib.get_close_matches(name.casefold(), choices, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean '{choices[nearest[0]]}'?"
    return "choose from " + ", ".join(choices.values())


def describe(error: BaseException) -> str:
    """Describe an exception in one line, with the user's file and line where there is one."""
    text = f"{type(error).__name__}: {error}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if _is_users_file(Path(frame.filename)):
            return f"{text} ({frame.filename}, line {frame.lineno})"
    return text


def _is_users_file(path: Path) -> bool:
    libraries = (_PACKAGE_FOLDER, Path(traceback.__file__).parent)
    return (
        path.suffix == ".py"
        and "site-packages" not in path.parts
        and not any(path.is_relative_to(folder) for folder in libraries)
    )
