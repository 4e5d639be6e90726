"""The batch records of iterative MPC: the running batch, and the one stored for the next."""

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
        trajectory: The model's run under the stored inputs.
        linearisation: The model, linearised along that run.
        residuals: Reading minus the model's reading, shape (N + 1, outputs).
    """

    trajectory: Trajectory
    linearisation: Linearisation
    residuals: Array

    @classmethod
    def of(cls, model: NominalModel, inputs: Array, residuals: Array) -> Self:
        """Run and linearise the model, or raise DivergenceError."""
        trajectory = model.run(inputs)
        return cls(trajectory, model.linearise(trajectory), residuals)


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
        self.state: Array = stored.trajectory.states[index]
        self.inputs = stored.trajectory.inputs.copy()
        self._model = model
        self._stored_residuals = stored.residuals
        self._delays = delays
        self._outputs = stored.trajectory.outputs.copy()
        self._innovations: dict[int, Array] = {}

    def observe(self, index: int, applied: Array, measured: Array) -> Array:
        """Advance to a sample with ``applied`` held since the last, or raise DivergenceError.

        Returns:
            The innovation: the residual there, minus the stored batch's.
        """
        passed = slice(self.index, index)
        self.inputs[passed] = applied
        trajectory = self._model.run(self.inputs[passed], self.index, self.state)
        self._outputs[self.index : index + 1] = trajectory.outputs
        self.index = index
        self.state = trajectory.states[-1]
        modelled = [self._outputs[max(index - late, 0), n] for n, late in enumerate(self._delays)]
        self._innovations[index] = measured - modelled - self._stored_residuals[index]
        return self._innovations[index]

    def residuals(self) -> Array:
        """Return the residual at each sample, with the innovation interpolated over gaps."""
        samples = np.arange(len(self._outputs))
        seen = list(self._innovations)
        by_output = np.transpose(list(self._innovations.values()))
        innovations = np.column_stack([np.interp(samples, seen, each) for each in by_output])
        return self._stored_residuals + innovations


def candidate_hold_times(index: int) -> list[int]:
    """Return lengths from 0 to ``index`` samples, each about a quarter more than the one before."""
    lengths = [0]
    while lengths[-1] < index:
        lengths.append(min(index, lengths[-1] + max(1, lengths[-1] // 4)))
    return lengths


def smooth(values: Array) -> Array:
    """Filter along the first axis by (1, 2, 1)/4, without lag, and with the ends repeated."""
    padded = np.concatenate((values[:1], values, values[-1:]))
    # Summed in this order, rounding cannot take a value at its limit beyond it.
    return (padded[:-2] + padded[2:] + 2 * values) / 4
