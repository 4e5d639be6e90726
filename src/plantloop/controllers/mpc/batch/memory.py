"""A stored batch in JSON's types, and the checks on one that comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from plantloop.controllers.mpc.batch.learning import StoredBatch
from plantloop.core.arrays import Array
from plantloop.core.errors import DivergenceError
from plantloop.core.settings import Settings
from plantloop.core.signals import Signal
from plantloop.models.nominal import NominalModel

FORMAT = 1
# Relative to an output's size; wide enough for another machine's rounding.
_MEANS_TOLERANCE = 1e-5


class _BatchMemory(Settings):
    format: int
    measurements: list[str]
    actuators: list[str]
    sample_time: float
    delays: list[int]
    inputs: list[list[float]]
    residuals: list[list[float]]
    means: list[float]


@dataclass(frozen=True)
class MemoryFormat:
    """Everything that a memory must fit. Weights, horizons and limits are free to change.

    A residual holds only for the model that it was taken against. So the memory carries the mean
    of model output plus residual, which another model does not give again, wherever its file is.
    """

    model: NominalModel
    measurements: Sequence[str]
    actuators: Sequence[Signal]
    sample_time: float
    delays: Sequence[int]
    moves: int

    def dump(self, stored: StoredBatch) -> dict[str, Any]:
        return {
            "format": FORMAT,
            **self._identity(),
            "inputs": stored.course.inputs.tolist(),
            "residuals": stored.residuals.tolist(),
            "means": _means(stored).tolist(),
        }

    def load(self, memory: Mapping[str, Any]) -> StoredBatch:
        """Return what ``dump`` was given, or raise ValueError."""
        checked = _parse(memory)
        for key, wanted in self._identity().items():
            if (found := getattr(checked, key)) != wanted:
                raise ValueError(f"it was learnt with {key} = {found}, not {wanted}")
        inputs = _table("inputs", checked.inputs, self.moves, len(self.actuators))
        residuals = _table("residuals", checked.residuals, self.moves + 1, len(self.measurements))
        means = _table("means", [checked.means], 1, len(self.measurements))
        for signal, values in zip(self.actuators, inputs.T, strict=True):
            if not (signal.admits(values.min()) and signal.admits(values.max())):
                raise ValueError(f"it has {signal.tag} outside its range, {signal.range_text}")
        try:
            stored = StoredBatch.of(self.model, inputs, residuals)
        except DivergenceError as error:
            raise ValueError(f"the model diverges under its inputs: {error}") from error
        tolerance = _MEANS_TOLERANCE * np.abs(stored.course.outputs).max(axis=0)
        if not (np.abs(_means(stored) - means) <= tolerance).all():
            raise ValueError("it was learnt with another model or other parameters, or is damaged")
        return stored

    def _identity(self) -> dict[str, Any]:
        return {
            "measurements": list(self.measurements),
            "actuators": [signal.tag for signal in self.actuators],
            "sample_time": self.sample_time,
            "delays": list(self.delays),
        }


def _parse(memory: object) -> _BatchMemory:
    if isinstance(memory, Mapping):
        if (version := memory.get("format", FORMAT)) != FORMAT:
            raise ValueError(f"it has format {version!r}, and this plantloop reads {FORMAT}")
        memory = dict(memory)
    try:
        return _BatchMemory.model_validate(memory)
    except ValidationError as failure:
        error = failure.errors()[0]
        place = ".".join(map(str, error["loc"]))
        problem = f"{place}: {error['msg']}" if place else "it is not a table"
        raise ValueError(f"it is damaged: {problem}") from None


def _table(key: str, rows: list[list[float]], length: int, width: int) -> Array:
    if len(rows) != length:
        raise ValueError(f"it has {len(rows)} rows of {key}, but this batch needs {length}")
    if any(len(row) != width for row in rows):
        raise ValueError(f"it is damaged: each row of {key} needs {width} numbers")
    return np.array(rows, dtype=float)


def _means(stored: StoredBatch) -> Array:
    # Divided first, so that the sum of damaged numbers cannot overflow.
    means: Array = ((stored.course.outputs + stored.residuals) / len(stored.residuals)).sum(axis=0)
    return means
