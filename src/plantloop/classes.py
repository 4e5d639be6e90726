"""Finds the class that a scenario names: a shipped one, or ``file.py:Class``."""

import importlib
import inspect
import pkgutil
import sys
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from plantloop.errors import ScenarioError, describe, suggest


def shipped_names(package: ModuleType) -> list[str]:
    """Return a package's modules, without importing them. A leading underscore hides one."""
    found = pkgutil.iter_modules(package.__path__)
    return sorted(module.name for module in found if not module.name.startswith("_"))


def shipped_class(package: ModuleType, name: str, base: type) -> Any:
    """Import one module of a package, and return the one subclass of ``base`` that it defines."""
    module = importlib.import_module(f"{package.__name__}.{name}")
    (found,) = (
        item
        for item in vars(module).values()
        if isinstance(item, type) and item.__module__ == module.__name__ and issubclass(item, base)
    )
    return found


def find_class(
    reference: str, base: type, package: ModuleType, folder: Path, key: str
) -> tuple[Any, str]:
    """Return a subclass of ``base``, and a reference to it that holds from any folder.

    Args:
        reference: A module of ``package``, or ``file.py:Class`` relative to ``folder``.
        base: Plant or Law.
        package: Where the shipped ones are.
        folder: The scenario's folder.
        key: The dotted key that holds the reference, for errors.
    """
    if reference in (shipped := shipped_names(package)):
        return shipped_class(package, reference, base), reference
    file, _, name = reference.rpartition(":")
    if reference.endswith(".py"):
        raise ScenarioError(f"name the class too, as in '{reference}:My{base.__name__}'", key)
    if not file.endswith(".py"):
        raise ScenarioError(f"unknown name '{reference}'; {suggest(reference, shipped)}", key)

    path = (folder / file).absolute()
    candidates = {
        label: item
        for label, item in vars(_run_file(path, key)).items()
        if isinstance(item, type) and issubclass(item, base) and item is not base
    }
    if name not in candidates:
        problem = f"{file} has no {base.__name__} named '{name}'; {suggest(name, candidates)}"
        raise ScenarioError(problem, key)
    if inspect.isabstract(found := candidates[name]):
        missing = ", ".join(sorted(vars(found)["__abstractmethods__"]))
        raise ScenarioError(f"{name} in {file} must define {missing}", key)
    return found, f"{path}:{name}"


def _run_file(path: Path, key: str) -> ModuleType:
    """Run the file anew each time, so that a notebook picks up every edit."""
    try:
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        why = error.strerror if isinstance(error, OSError) else error
        raise ScenarioError(f"cannot read {path}: {why}", key) from error
    module = ModuleType(f"plantloop_scenario_code_{zlib.crc32(bytes(path)):08x}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and pydantic look their module up
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise ScenarioError(f"{path.name} raised {describe(error)}", key) from error
    return module
