"""The user's own files, found from a scenario and taken to workers that share no disk."""

import ast
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from plantloop.core.errors import InputError
from plantloop.core.files import expand_home, read_text

MAX_BYTES = 250_000_000
MAX_FILES = 5000

_TEXT_KEYS = ("name", "description", "unit")
_PATH_KEYS = ("model", "law", "memory")
_SUFFIXES = (".py", ".fmu", ".toml", ".json")
_CONNECTION_TABLES = (
    "server",
    "rig",
    "opcua",
)  # these may name keys and passwords, which stay here
# These mark a security folder, a virtual environment, or results (perhaps this sweep's own).
_EXCLUDED_FOLDER_MARKS = (
    "certificate.der",
    "pyvenv.cfg",
    "run.sqlite",
    "soak.json",
    "sweep.sqlite",
)


@dataclass(frozen=True)
class FileBundle:
    """Files, by the absolute path at which they were found.

    Attributes:
        contents: The bytes of each.
        places: The path of each below a worker's folder. It mirrors the whole absolute path.
        working_folder: The same for the user's working folder.
    """

    contents: Mapping[str, bytes] = field(default_factory=dict)
    places: Mapping[str, str] = field(default_factory=dict)
    working_folder: str = ""

    @cached_property
    def checksums(self) -> dict[str, str]:
        """The SHA-256 of each file, by path."""
        return {path: hashlib.sha256(data).hexdigest() for path, data in self.contents.items()}

    def unpack(self, root: Path) -> dict[str, str]:
        """Write the files below a folder, and return the new path for each old one."""
        write_files(root, {self.places[path]: data for path, data in self.contents.items()})
        return {path: str(root / place) for path, place in self.places.items()}


def anchored(value: Any, folder: Path, key: str = "") -> Any:
    """Return a scenario, or the value of a key, with each file that it names made absolute."""

    def anchor(text: str, key: str) -> str:
        file, suffix = _file_part(text)
        # A shipped name wins over a file that happens to have it.
        if key in _TEXT_KEYS or not ("." in file or "/" in file or key == "memory"):
            return text
        path = _existing(folder, file)
        if path is None and key in _PATH_KEYS and file.endswith(_SUFFIXES):
            path = folder / file  # so that it is missing from the same place on every worker
        return text if path is None else f"{path}{suffix}"

    return _map_text(value, key, anchor)


def relocated(value: Any, paths: Mapping[str, str]) -> Any:
    """Return an anchored scenario with its files at their new ``paths``."""

    def move(text: str, _: str) -> str:
        file, suffix = _file_part(text)
        return paths.get(file, file) + suffix

    return _map_text(value, "", move)


def pack(scenarios: Iterable[Any], included: Iterable[Path] = ()) -> FileBundle:
    """Gather the files that anchored scenarios name, what their code needs, and ``included``.

    Raises:
        InputError: A file cannot be read, or there is too much.
    """
    named: list[Path] = []

    def collect(text: str, key: str) -> str:
        file = _file_part(text)[0]
        if key not in _TEXT_KEYS and Path(file).is_absolute() and _existing(Path(), file):
            named.append(Path(file))
        return text

    for scenario in scenarios:
        _map_text(scenario, "", collect)
    # A module imports from the folder of the file that the scenario names, however deep it lies.
    queue = [(path, path.parent) for path in dict.fromkeys(named)]
    for path in included:
        if not path.exists():
            raise InputError(f"--include {path}: there is no such file or folder")
        queue += [(file, file.parent) for file in _included(_absolute(path))]
    contents: dict[str, bytes] = {}
    size = 0
    for path, root in queue:  # it grows on the way
        if str(path) in contents:
            continue
        try:
            if (size := size + path.stat().st_size) > MAX_BYTES or len(contents) >= MAX_FILES:
                limit = f"{MAX_BYTES // 10**6} MB or {MAX_FILES} files"
                raise InputError(f"with {path}, the scenario's files are over the limit of {limit}")
            contents[str(path)] = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from error
        if path.suffix == ".py":
            queue += [(needed, root) for needed in _dependencies(path, root)]
    places = {path: _mirrored(Path(path)) for path in contents}
    return FileBundle(contents, places, _mirrored(Path.cwd()))


def _mirrored(path: Path) -> str:
    """Return an absolute path as a relative one that any system can make."""
    drive = "".join(filter(str.isalnum, path.drive))
    return PurePosixPath(drive, *_absolute(path).parts[1:]).as_posix()


def read_files(folder: Path, max_bytes: int = MAX_BYTES) -> dict[str, bytes]:
    """Return a folder's files by relative path, leaving out the largest if they are too much."""
    files = {}
    for size, path in sorted((path.stat().st_size, path) for path in _files_in(folder, "*")):
        if (max_bytes := max_bytes - size) >= 0:
            files[path.relative_to(folder).as_posix()] = path.read_bytes()
    return files


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files, as ``read_files`` returns them, into a folder."""
    for name, data in files.items():
        path = folder / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from error


def _dependencies(code: Path, root: Path) -> Iterator[Path]:
    """Yield the neighbours that a Python file imports, and the files whose names it spells out."""
    try:
        tree = ast.parse(read_text(code, MAX_BYTES))
    except (InputError, SyntaxError, ValueError, RecursionError):
        return  # running it will say what is wrong
    for node in ast.walk(tree):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            modules = [node.module]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            relative = "." in node.value and not node.value.startswith(("/", "\\", "~"))
            if relative and (path := _existing(code.parent, node.value)):
                yield path
        for name in {module.partition(".")[0] for module in modules}:
            yield from _files_in(root / f"{name}.py", "*.py")
            yield from _files_in(root / name, "*.py")


def _included(path: Path) -> Iterator[Path]:
    """Yield a file, or a folder's files except hidden ones, secrets and run results."""
    if path.is_file():
        yield path
    for folder, folders, names in os.walk(path):
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__pycache__"))
            and not any(
                os.path.lexists(Path(folder, name, mark)) for mark in _EXCLUDED_FOLDER_MARKS
            )
        ]
        files = (Path(folder, name) for name in names if not name.startswith("."))
        yield from filter(Path.is_file, files)


def _files_in(path: Path, pattern: str) -> Iterator[Path]:
    found = path.rglob(pattern) if path.is_dir() else [path]
    return (each for each in found if each.is_file() and "__pycache__" not in each.parts)


def _existing(folder: Path, name: str) -> Path | None:
    with suppress(OSError, ValueError):  # text that cannot be a path
        if (path := _absolute(folder / expand_home(name))).is_file():
            return path
    return None


def _absolute(path: Path) -> Path:
    # A linked file keeps its name, and with it its neighbours.
    path = expand_home(path).absolute()
    return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path


def _file_part(text: str) -> tuple[str, str]:
    file, colon, name = text.rpartition(":")
    return (file, colon + name) if file.endswith(".py") else (text, "")


def _map_text(value: Any, key: str, change: Callable[[str, str], str]) -> Any:
    if key in _CONNECTION_TABLES:
        return value
    if isinstance(value, Mapping):
        return {name: _map_text(item, name, change) for name, item in value.items()}
    if isinstance(value, list):
        return [_map_text(item, key, change) for item in value]
    return change(value, key) if isinstance(value, str) else value
