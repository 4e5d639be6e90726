"""A scenario as plain data: found, parsed, and with overrides applied."""

import os
import re
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from plantloop.configs import shipped_scenarios
from plantloop.core.errors import InputError, ScenarioError, suggest
from plantloop.core.files import MAX_DEPTH, TOO_DEEP, expand_home, parse_toml, read_text
from plantloop.core.plugins.class_refs import class_ref

MAX_BYTES = 1_000_000

Document = dict[str, Any]

_PASTED = {
    "\u201c\u201d\u2018\u2019": 'curly quotes; use straight ones (")',
    "\u2212\u2013\u2014": "a typographic dash; use the minus key (-)",
    "\u00a0\u202f\u200b": "a non-breaking or invisible space; retype the spaces",
}


def locate(scenario: str | os.PathLike[str]) -> Path:
    """Return the file for a path or a shipped name. A file of that name wins."""
    text = os.fspath(scenario)
    path = expand_home(text)
    shipped = shipped_scenarios()
    try:
        is_folder = path.is_dir()
        exists = path.exists()
    except OSError as error:
        raise ScenarioError(f"cannot be read: {error.strerror}") from error
    if exists and not is_folder:
        return path
    if text in shipped:
        return shipped[text]
    if is_folder:
        raise ScenarioError("is a folder; name a scenario file, such as a run's scenario.toml")
    raise ScenarioError(f"no such file or shipped scenario; {suggest(path.stem, shipped)}")


def folder_of(path: Path) -> Path:
    """Return the base of a scenario's paths: its folder, or for a shipped one the working one."""
    return Path() if path in shipped_scenarios().values() else path.parent


def read_document(path: Path) -> Document:
    """Parse a scenario file, without checking its content."""
    try:
        text = read_text(path, MAX_BYTES)
        try:
            return parse_toml(text)
        except ValueError as error:
            raise InputError(f"is not valid TOML: {error}{_hint(text, str(error))}") from error
    except InputError as error:
        raise ScenarioError(str(error)) from error


def write_document(document: Document) -> str:
    """Return a resolved scenario as TOML that ``read_document`` can read."""
    try:
        text = tomli_w.dumps(document, indent=2)
    except TypeError as error:
        raise ScenarioError(f"cannot be written as TOML: {error}") from error
    text = f"# The scenario as it was run, with every default filled in.\n{text}"
    if len(text.encode(errors="replace")) > MAX_BYTES:
        raise ScenarioError(f"with its defaults, the scenario is over {MAX_BYTES:,} bytes")
    return text


def _hint(text: str, message: str) -> str:
    """Quote the line that the parser stopped at, and name the usual mistakes."""
    found = re.search(r"at line (\d+)", message)
    if found is None:
        return ""
    line = text.split("\n")[int(found[1]) - 1].partition("#")[0].strip(" \t")
    mistakes = [mistake for marks, mistake in _PASTED.items() if set(marks) & set(line)]
    if re.search(r"=\s*-?\d+,\d+$", line):
        mistakes.append("a decimal comma; use a point")
    if re.search(r'"[^"]*\\', line):
        mistakes.append("a backslash in double quotes; use / or single quotes")
    return f": {line[:80]!r}" + (f" has {mistakes[0]}" if mistakes else "")


def plain(value: Any, depth: int = 0) -> Any:
    """Return a deep copy in TOML's types, so that tuples, arrays, paths and classes are taken.

    ``depth`` is the number of levels above the value.
    """
    if depth > MAX_DEPTH:
        raise ScenarioError(TOO_DEEP)
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, type):
        return class_ref(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def parse_override(text: str) -> tuple[str, Any]:
    """Split ``dotted.key=value``. The value is TOML, or else text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set {text!r}: write it as dotted.key=value")
    try:
        document = parse_toml(f"value = {value}")
    except ValueError:
        return key, value
    except InputError as error:
        raise InputError(f"the value {value[:40]!r}... {error}") from error
    return key, document["value"] if len(document) == 1 else value


def override(document: Document, key: str, value: Any) -> None:
    """Set a dotted key, making missing tables; None removes it.

    In a list, an entry is addressed by its ``name`` or by its position from 0.
    """
    parts = key.split(".")
    if not all(parts):
        raise ScenarioError("is not a dotted key", key)
    if len(parts) > MAX_DEPTH:
        raise ScenarioError(TOO_DEEP, f"{key[:40]}...")
    node: Any = document
    for depth, part in enumerate(parts):
        if not isinstance(node, dict | list):
            raise ScenarioError(f"cannot be set, as {'.'.join(parts[:depth])} is not a table", key)
        place: Any = _position(node, part, key) if isinstance(node, list) else part
        if depth < len(parts) - 1:
            node = node.setdefault(place, {}) if isinstance(node, dict) else node[place]
        elif value is not None:
            node[place] = plain(value, len(parts))
        elif isinstance(node, list) or place in node:
            del node[place]


def _position(entries: list[Any], part: str, key: str) -> int:
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in entries]
    if part in names:
        return names.index(part)
    if re.fullmatch(r"\d{1,9}", part) and int(part) < len(entries):
        return int(part)
    choices = [name if isinstance(name, str) else str(index) for index, name in enumerate(names)]
    raise ScenarioError(f"there is no entry '{part}'; {suggest(part, choices)}", key)
