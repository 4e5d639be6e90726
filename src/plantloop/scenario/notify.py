"""The ``[notify]`` table: where notices of trips and alarms go.

No message here quotes a URL or a command's arguments, as either may hold a secret.
"""

from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from plantloop.core.errors import ScenarioError
from plantloop.core.files import expand_home
from plantloop.core.settings import Settings
from plantloop.scenario.document import read_document
from plantloop.scenario.validation import validate


def _words(command: Any) -> Any:
    is_list = isinstance(command, list) and command and command[0]
    if not is_list or not all(isinstance(word, str) and "\0" not in word for word in command):
        raise ValueError(
            'must be a list of the program and its arguments, such as ["python", "call_me.py"]; '
            "no shell reads it"
        )
    return command


def _url(url: str) -> str:
    if not (url.isascii() and url.isprintable()) or " " in url:
        raise ValueError("must be ASCII without spaces; percent-encode other characters")
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("must begin with https:// or http://, and a valid host and port")
    return url


_Path = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class NotifyTarget(Settings):
    """A command or a URL, as in ``[notify]`` or in its ``file``.

    Attributes:
        folder: The command's working folder.
    """

    command: Annotated[list[str], BeforeValidator(_words)] | None = None
    url: Annotated[str, AfterValidator(_url)] | None = None
    folder: _Path | None = None

    def rooted_at(self, folder: Path) -> Self:
        """Return the table with the command's working folder made absolute."""
        if self.command is None:
            return self
        whole = (folder / expand_home(self.folder or "")).absolute()
        return self.model_copy(update={"folder": str(whole)})


class NotifyTable(NotifyTarget):
    """``[notify]``.

    Attributes:
        file: A TOML file that has the command or the URL, in place of this table.
        timeout: Wall seconds for one attempt.
    """

    file: _Path | None = None
    timeout: Annotated[float, Field(gt=0, le=60)] = 10

    def target(self) -> NotifyTarget:
        """Return the command or URL. Only those who send notices need be able to read ``file``.

        Raises:
            ScenarioError: The file is missing or wrong.
        """
        if self.file is None:
            return NotifyTarget(**self.model_dump(exclude={"file", "timeout"}))
        try:
            target = validate(NotifyTarget, read_document(Path(self.file)), "")
            _check_one_of(target, "command", "url")
        except ScenarioError as error:
            raise ScenarioError(f"{self.file}: {error}", "notify.file") from error
        return target.rooted_at(Path(self.file).parent)


def read_notify(table: NotifyTable | None, folder: Path) -> NotifyTable | None:
    """Check the table, and return it with absolute paths."""
    if table is None:
        return None
    try:
        _check_one_of(table, "command", "url", "file")
    except ScenarioError as error:
        raise ScenarioError(error.problem, "notify") from error
    if table.file is None:
        return table.rooted_at(folder)
    return table.model_copy(update={"file": str((folder / expand_home(table.file)).absolute())})


def _check_one_of(table: NotifyTarget, *keys: str) -> None:
    if sum(getattr(table, key) is not None for key in keys) != 1:
        raise ScenarioError(f"needs exactly one of {', '.join(keys[:-1])} and {keys[-1]}")
    if table.folder is not None and table.command is None:
        raise ScenarioError("has a folder, which only a command needs")
