"""Prediction from a step response, as in dynamic matrix control.

A step response has the shape (N, outputs, inputs). Entry ``[i - 1]`` is S(i): the change in each
output i samples after a unit step in each input. Beyond N it stays at S(N).
"""

import numpy as np
from numpy.typing import ArrayLike

from plantloop.core.arrays import Array


def dynamic_matrix(step_response: Array, prediction_horizon: int, control_horizon: int) -> Array:
    """Return Θ, which turns M planned moves into changes in the next P predictions.

    Predictions are stacked output by output, and moves input by input. Counting from 0, the row
    ``output·P + i`` is that output at sample k + 1 + i, and the column ``input·M + j`` is that
    input's move at sample k + j. Their entry is S(i - j + 1), or 0 where j > i.

    Returns:
        Shape (outputs·P, inputs·M).
    """
    length, outputs, inputs = step_response.shape
    from_zero = np.concatenate((np.zeros((1, outputs, inputs)), step_response))
    age = np.arange(1, prediction_horizon + 1)[:, None] - np.arange(control_horizon)
    blocks: Array = from_zero[np.clip(age, 0, length)].transpose(2, 0, 3, 1)
    return blocks.reshape(outputs * prediction_horizon, inputs * control_horizon)


class StepResponsePredictor:
    """Predicts the free response: the outputs' future if the inputs stay as they are.

    At each sample after the first, ``advance`` by the move that was really applied, then
    ``correct`` by the measurement.

    Args:
        step_response: Shape (N, outputs, inputs).
        start: The outputs now, shape (outputs,), for a plant at rest; or their trajectory from
            now to N samples ahead, shape (N + 1, outputs).
    """

    def __init__(self, step_response: Array, start: ArrayLike) -> None:
        self._step_response = step_response
        length, outputs, _ = step_response.shape
        self._trajectory = np.empty((length + 1, outputs))
        self._trajectory[:] = start

    def advance(self, move: Array, samples: int = 1) -> None:
        """Advance by ``samples``, at the first of which the inputs changed by ``move``."""
        self._trajectory[1:] += self._step_response @ move
        self._trajectory = self._ahead(samples, len(self._trajectory))

    def correct(self, measured: Array, gain: float | Array = 1.0) -> None:
        """Add the present error of prediction, times ``gain``, to every prediction.

        A gain below 1 filters the correction, with its pole at 1 - gain.
        """
        self._trajectory += gain * (measured - self._trajectory[0])

    def free_response(self, horizon: int) -> Array:
        """Return the outputs at samples k + 1 to k + horizon, shape (horizon, outputs).

        ``.T.ravel()`` stacks them like the rows of ``dynamic_matrix``.
        """
        return self._ahead(1, horizon)

    @property
    def steady_state(self) -> Array:
        """The values at which the outputs will settle, shape (outputs,)."""
        return np.array(self._trajectory[-1])

    def _ahead(self, first: int, count: int) -> Array:
        return self._trajectory.take(np.arange(first, first + count), axis=0, mode="clip")
