"""A stored batch as a law's memory: its export in JSON's types, and its checked import."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plantloop.controllers.memory import parse_memory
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
    """The model, tags and batch that a memory must fit. Weights, horizons and limits may change.

    A residual holds only for the model that it was taken against. So the memory carries the mean
    of model output plus residual. That identifies the model by its results, not by its file.
    """

    model: NominalModel
    actuators: Sequence[Signal]
    delays: Sequence[int]
    moves: int

    def dump(self, stored: StoredBatch) -> dict[str, Any]:
        """Return the memory of a stored batch."""
        return {
            "format": FORMAT,
            **self._identity(),
            "inputs": stored.trajectory.inputs.tolist(),
            "residuals": stored.residuals.tolist(),
            "means": _means(stored).tolist(),
        }

    def load(self, memory: Mapping[str, Any]) -> StoredBatch:
        """Return the stored batch in a memory, or raise ValueError."""
        if isinstance(memory, Mapping) and (version := memory.get("format", FORMAT)) != FORMAT:
            raise ValueError(f"it has format {version!r}, and this plantloop reads {FORMAT}")
        checked = parse_memory(_BatchMemory, memory, "it is damaged")
        for key, wanted in self._identity().items():
            if (found := getattr(checked, key)) != wanted:
                raise ValueError(f"it was learnt with {key} = {found}, not {wanted}")
        inputs = _table("inputs", checked.inputs, self.moves, len(self.actuators))
        residuals = _table("residuals", checked.residuals, self.moves + 1, len(self.delays))
        means = _table("means", [checked.means], 1, len(self.delays))
        for signal, values in zip(self.actuators, inputs.T, strict=True):
            if not (signal.admits(values.min()) and signal.admits(values.max())):
                raise ValueError(f"it has {signal.tag} outside its range, {signal.range_text}")
        try:
            stored = StoredBatch.of(self.model, inputs, residuals)
        except DivergenceError as error:
            raise ValueError(f"the model diverges under its inputs: {error}") from error
        tolerance = _MEANS_TOLERANCE * np.abs(stored.trajectory.outputs).max(axis=0)
        if not (np.abs(_means(stored) - means) <= tolerance).all():
            raise ValueError("it was learnt with another model or other parameters, or is damaged")
        return stored

    def _identity(self) -> dict[str, Any]:
        return {
            "measurements": list(self.model.measurements),
            "actuators": list(self.model.actuators),
            "sample_time": self.model.sample_time,
            "delays": list(self.delays),
        }


def _table(key: str, rows: list[list[float]], length: int, width: int) -> Array:
    if len(rows) != length:
        raise ValueError(f"it has {len(rows)} rows of {key}, but this batch needs {length}")
    if any(len(row) != width for row in rows):
        raise ValueError(f"it is damaged: each row of {key} needs {width} numbers")
    return np.array(rows, dtype=float)


def _means(stored: StoredBatch) -> Array:
    # Divided first, so that the sum of damaged numbers cannot overflow.
    shares = (stored.trajectory.outputs + stored.residuals) / len(stored.residuals)
    return np.asarray(shares.sum(axis=0))
