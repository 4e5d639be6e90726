"""Turns a law's or plant's settings into a table that another process reads back unchanged."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from pydantic import BaseModel

from plantloop.core.settings import Settings
from plantloop.scenario.document import plain
from plantloop.scenario.validation import validate


def stored_table(settings: Settings, given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the settings with their defaults filled in, for each key that then reads back equal.

    A user's validator may convert a value, as from minutes to seconds, and would do so again. A
    default may be invalid, or of a type that TOML lacks. Such a key stays as it was ``given``.
    """
    model = type(settings)
    if model.__module__.startswith("plantloop."):
        return settings.model_dump(by_alias=True)

    def reads_back(table: Mapping[str, Any]) -> bool:
        try:
            tomli_w.dumps(stored := plain(table))
            return _are_equal(validate(model, stored, "", folder), settings)
        except Exception:  # whatever a user's validator raises
            return False

    with warnings.catch_warnings(action="ignore"):  # of a value that a validator gave another type
        full = settings.model_dump(by_alias=True)
    # Settings that hold objects without equality never read back equal, so the test says nothing.
    if reads_back(full) or not reads_back(given):
        return full
    table = dict(given)
    for key, value in full.items():
        if reads_back(table | {key: value}):
            table[key] = value
    return table


def _are_equal(first: Any, second: Any) -> bool:
    if isinstance(first, BaseModel) and isinstance(second, BaseModel):
        return _are_equal(dict(first), dict(second))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_are_equal(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    # NaN is the one value that differs from itself.
    return np.array_equal(first, second) or bool(first != first and second != second)
