"""What iterative MPC records during a batch, and what it carries to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from plantloop.core.arrays import Array
from plantloop.models.nominal import Linearisation, NominalModel, Trajectory


@dataclass(frozen=True)
class StoredBatch:
    """The batch that the next one is planned around.

    Attributes:
        course: The model's run under the stored inputs.
        slopes: The model, linearised along that run.
        residuals: Reading minus the model's reading, shape (N + 1, outputs).
    """

    course: Trajectory
    slopes: Linearisation
    residuals: Array

    @classmethod
    def of(cls, model: NominalModel, inputs: Array, residuals: Array) -> Self:
        """Run and linearise the model, or raise DivergenceError."""
        course = model.run(inputs)
        return cls(course, model.linearise(course), residuals)


class RunningBatch:
    """The model, run beside the plant on the inputs really applied, and never corrected.

    It begins at sample ``index``, as if the stored batch had been repeated until then.

    Attributes:
        index: The sample that it has reached.
        state: The model's state there.
        inputs: Shape (N, inputs); the stored batch's from ``index`` on.
    """

    def __init__(
        self, model: NominalModel, stored: StoredBatch, delays: Sequence[int], index: int
    ) -> None:
        self.index = index
        self.state: Array = stored.course.states[index]
        self.inputs = stored.course.inputs.copy()
        self._model = model
        self._stored_residuals = stored.residuals
        self._delays = delays
        self._outputs = stored.course.outputs.copy()
        self._surprises: dict[int, Array] = {}

    def observe(self, index: int, applied: Array, measured: Array) -> Array:
        """Go on to a sample with ``applied`` held since the last, or raise DivergenceError.

        Returns:
            The surprise: the residual there, less the stored batch's.
        """
        passed = slice(self.index, index)
        self.inputs[passed] = applied
        course = self._model.run(self.inputs[passed], self.index, self.state)
        self._outputs[self.index : index + 1] = course.outputs
        self.index, self.state = index, course.states[-1]
        modelled = [self._outputs[max(index - late, 0), n] for n, late in enumerate(self._delays)]
        self._surprises[index] = measured - modelled - self._stored_residuals[index]
        return self._surprises[index]

    def residuals(self) -> Array:
        """Return the residual at each sample, with the surprise interpolated at skipped ones."""
        samples, seen = np.arange(len(self._outputs)), list(self._surprises)
        by_output = np.transpose(list(self._surprises.values()))
        surprises = np.column_stack([np.interp(samples, seen, each) for each in by_output])
        return self._stored_residuals + surprises


def likely_spells(index: int) -> list[int]:
    """Return lengths from 0 to ``index``, each about a quarter more than the one before."""
    lengths = [0]
    while lengths[-1] < index:
        lengths.append(min(index, lengths[-1] + max(1, lengths[-1] // 4)))
    return lengths


def smooth(course: Array) -> Array:
    """Filter along the first axis by (1, 2, 1)/4, without lag, and with the ends repeated."""
    padded = np.concatenate((course[:1], course, course[-1:]))
    # Summed in this order, rounding cannot take a value at its limit beyond it.
    return (padded[:-2] + padded[2:] + 2 * course) / 4
