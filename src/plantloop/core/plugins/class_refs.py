"""Lets a class itself stand where a scenario names one.

It travels through the scenario as a class reference: the name by which another process might
find it, behind a prefix by which this process finds the very class.
"""

import re
import sys
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

_SHIPPED_PACKAGES = ("plantloop.controllers.laws", "plantloop.models.plants")
_PREFIX = re.compile(r"^<class \d+>")
_CLASSES: WeakValueDictionary[str, type] = WeakValueDictionary()


def class_ref(handed: type) -> str:
    """Return a reference that holds in this process, for as long as the caller keeps the class."""
    reference = f"<class {id(handed)}>{_stored_name(handed)}"
    _CLASSES[reference] = handed
    return reference


def handed_class(reference: str) -> type | None:
    """Return the class behind a class reference, or None for any other text."""
    return _CLASSES.get(reference)


def without_class_refs(value: Any) -> Any:
    """Return a copy of plain data in which each class reference has lost its prefix."""
    if isinstance(value, dict):
        return {key: without_class_refs(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_class_refs(item) for item in value]
    return _PREFIX.sub("", value) if isinstance(value, str) else value


def _stored_name(handed: type) -> str:
    """Return a shipped class's name, which no move of its module changes; or else its path."""
    package, _, module = handed.__module__.rpartition(".")
    if package in _SHIPPED_PACKAGES and not module.startswith("_"):
        return module
    return f"{_home(handed)}:{handed.__name__}"


def _home(handed: type) -> str:
    module = sys.modules.get(handed.__module__)
    # Loading a script again would run all of it, its own call of simulate included.
    if handed.__module__ == "__main__" or getattr(module, handed.__name__, None) is not handed:
        return "__main__"
    file = getattr(module, "__file__", None) or ""
    is_loose = file.endswith(".py") and not Path(file).with_name("__init__.py").exists()
    return str(Path(file).absolute()) if is_loose else handed.__module__
