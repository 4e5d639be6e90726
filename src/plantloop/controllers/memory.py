"""The memory of a learning law: as JSON on its way to the server, and as a versioned file."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from plantloop.core.law import Law

FORMAT = 1
MAX_BYTES = 8_000_000

Schema = TypeVar("Schema", bound=BaseModel)


def memory_of(law: Law) -> str:
    """Return what a law has learnt as JSON, or "" if it does not learn."""
    memory = law.export_memory()
    text = "" if memory is None else json.dumps(dict(memory), allow_nan=False)
    if len(text) > MAX_BYTES - 1000:
        raise ValueError(f"export_memory() gave more than the limit of {MAX_BYTES:,} bytes")
    return text


def parse_memory(schema: type[Schema], memory: object, prefix: str) -> Schema:
    """Validate an imported memory, or raise ValueError with ``prefix`` and the first problem."""
    try:
        return schema.model_validate(dict(memory) if isinstance(memory, Mapping) else memory)
    except ValidationError as failure:
        error = failure.errors()[0]
        place = ".".join(map(str, error["loc"]))
        problem = f"{place}: {error['msg']}" if place else "it is not a table"
        raise ValueError(f"{prefix}: {problem}") from None


def as_file(law: str, batch: int, memory: str) -> str:
    """Return the text of a memory file."""
    learnt = json.loads(memory)
    head = {"format": FORMAT, "law": law, "batch": batch, "checksum": _checksum(learnt)}
    return json.dumps(head | {"memory": learnt}) + "\n"


def from_file(law: str, text: str) -> str:
    """Return the memory in a file's text, as JSON.

    Raises:
        ValueError: The file is unusable. The message is worded to follow the file's name.
    """
    try:
        file = json.loads(text)
        version, owner, checksum, learnt = (
            file[key] for key in ("format", "law", "checksum", "memory")
        )
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError("is damaged, or not a memory file") from error
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(f"has format {version}, which needs a newer plantloop")
    if version != FORMAT:
        raise ValueError(f"is damaged: there is no format {version!r}")
    # The first release named a shipped law by its class, if it was handed over as one.
    if owner not in (law, law.title().replace("_", "")):
        raise ValueError(f"was learnt by the law {owner!r}, not by {law!r}")
    if checksum != _checksum(learnt):
        raise ValueError("is damaged: its checksum does not match")
    return json.dumps(learnt)


def _checksum(learnt: Any) -> int:
    # Of the values, so that a file whose layout an editor has changed still opens.
    return zlib.crc32(json.dumps(learnt, sort_keys=True).encode())
