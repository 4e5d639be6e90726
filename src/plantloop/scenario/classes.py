"""Finds the class that a scenario names: a shipped one, or ``file.py:Class``."""

import importlib
import inspect
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from plantloop.errors import ScenarioError, describe, suggest


def shipped_class(target: str) -> Any:
    """Import a registry's ``module:Class``."""
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(module), name)


def find_class(
    reference: str, base: type, shipped: Mapping[str, str], folder: Path, key: str
) -> tuple[Any, str]:
    """Return a subclass of ``base``, and a reference to it that holds from any folder.

    Args:
        reference: A name in ``shipped``, or ``file.py:Class`` relative to ``folder``.
        base: Plant or Law.
        shipped: The registry.
        folder: The scenario's folder.
        key: The dotted key that holds the reference, for errors.
    """
    if reference in shipped:
        return shipped_class(shipped[reference]), reference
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
