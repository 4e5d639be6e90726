"""Runs a user's Python file, and lets it import what lies beside it.

Its folder never goes on ``sys.path``. A ``serial.py`` or a ``controllers/`` in there is seen by
the user's own code alone, and only where nothing installed has that name.
"""

import inspect
import sys
import zlib
from collections.abc import Sequence
from importlib.machinery import FileFinder, ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from plantloop.core.errors import InputError, ScenarioError, count_as_users, describe
from plantloop.core.files import read_text

MAX_BYTES = 20_000_000


def _compile(path: Path) -> CodeType:
    try:
        source = read_text(path, MAX_BYTES)
    except (InputError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error.__cause__ or error}") from error
    return compile(source, str(path), "exec", dont_inherit=True)


class _UncachedLoader(SourceFileLoader):
    """Keeps no bytecode, which would hide an edit made within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return _compile(Path(self.path))


class _SiblingModuleFinder:
    """The last finder to be asked, which answers only a user's file and what that has imported."""

    def __init__(self) -> None:
        self._files: dict[str, Path] = {}
        self._imported: dict[str, Path] = {}

    def begin(self, module: str, folder: Path) -> None:
        """Forget earlier sibling modules, which may have been edited or lie in another folder."""
        stale = self._imported
        self._imported = {}
        for name in [name for name in list(sys.modules) if name.partition(".")[0] in stale]:
            sys.modules.pop(name, None)
        self._files |= stale | {module: folder}
        if self not in sys.meta_path:
            sys.meta_path.append(self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        importer = _importer()
        folder = self._imported.get(importer) or self._files.get(importer)
        if path is not None or folder is None:
            return None
        if (
            spec := FileFinder(str(folder), (_UncachedLoader, [".py"])).find_spec(name)
        ) is not None:
            self._imported[name] = folder
        return spec


_SIBLING_MODULES = _SiblingModuleFinder()


def _importer() -> str:
    """Return the top-level package of the code that is importing something."""
    frame = inspect.currentframe()
    while frame is not None:
        name = str(frame.f_globals.get("__name__"))
        if name != __name__ and not name.startswith(("importlib", "_frozen_importlib")):
            return name.partition(".")[0]
        frame = frame.f_back
    return ""


def run_file(path: Path, key: str) -> ModuleType:
    """Run the file anew each time, so that a notebook picks up every edit."""
    module = ModuleType(f"plantloop_scenario_code_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pydantic look their module up
    _SIBLING_MODULES.begin(module.__name__, path.parent)
    count_as_users(module.__name__)
    try:
        code = _compile(path)
    except InputError as error:
        raise ScenarioError(str(error), key) from error
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ScenarioError(describe(error), key) from error
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise ScenarioError(f"{path.name} raised {describe(error)}", key) from error
    return module
