"""GPC of paired loops, after Çağatay and Karacan, Turkish Journal of Engineering 6(1) (2022)."""

from collections.abc import Mapping, Sequence

import numpy as np

from plantloop.controllers.common.stability import Complex
from plantloop.controllers.mpc.gpc.prediction import GpcPredictor
from plantloop.core.arrays import Array
from plantloop.models.discrete import DiscreteFilter
from plantloop.models.identified import Polynomials

Pair = tuple[int, int]
"""The numbers of a channel's output and input."""

_MAX_CONDITION = 1e14


def first_move_gain(
    step_responses: Mapping[Pair, Array], move_weights: Sequence[float], control_horizon: int
) -> Array:
    """Return K, of shape (loops, loops·N), which turns r - f into each loop's first move.

    Loop i minimises ‖r_i - f_i - Σ_j G_ij·Δv_j‖² + λ_i·‖Δv_i‖² over its own moves only::

        (G_iiᵀ·G_ii + λ_i·I)·Δv_i + Σ_(j≠i) G_iiᵀ·G_ij·Δv_j = G_iiᵀ·(r_i - f_i)

    These equations are solved together. They join separate costs, so the system is not
    symmetric, and is not that of the usual multivariable GPC.

    Raises:
        ValueError: They have no unique solution.
    """
    loops = len(move_weights)
    horizon = len(step_responses[0, 0])
    lag = np.subtract.outer(np.arange(horizon), np.arange(control_horizon))
    whole = np.zeros((loops, horizon, loops, control_horizon))
    own = np.zeros_like(whole)
    for (output, actuator), response in step_responses.items():
        whole[output, :, actuator] = np.where(lag >= 0, response[lag], 0)
    for loop in range(loops):
        own[loop, :, loop] = whole[loop, :, loop]
    dynamics, own_dynamics = (each.reshape(loops * horizon, -1) for each in (whole, own))
    with np.errstate(all="ignore"):  # whatever is not finite is refused below
        system = own_dynamics.T @ dynamics + np.diag(np.repeat(move_weights, control_horizon))
        # Units alone can make the condition number 1e13. Scaling to a unit diagonal removes them.
        scale = 1 / np.sqrt(np.diag(system))[:, np.newaxis]
        system = scale * system * scale.T
    if not np.isfinite(system).all() or np.linalg.cond(system, 1) > _MAX_CONDITION:
        raise ValueError("the moves have no unique solution")
    gain: Array = scale * np.linalg.solve(system, scale * own_dynamics.T)
    return gain[::control_horizon].copy()


class Gpc:
    """GPC in which loop i moves input i to control output i. It starts at rest, with outputs 0.

    A loop's own channel cannot be measured apart from the cross channels on its output. So those
    are simulated from the moves, and taken off the measurement.

    Args:
        channels: Each loop's own channel, and the cross channels to be decoupled.
        move_weights: λ of each loop.
        prediction_horizon: N, in samples.
        control_horizon: Nu, at most N.
    """

    def __init__(
        self,
        channels: Mapping[Pair, Polynomials],
        move_weights: Sequence[float],
        prediction_horizon: int,
        control_horizon: int,
    ) -> None:
        self._predictors = {
            pair: GpcPredictor(channel, prediction_horizon) for pair, channel in channels.items()
        }
        self._cross_channels = {
            (output, actuator): DiscreteFilter(channel.b, np.convolve(channel.a, [1.0, -1.0]))
            for (output, actuator), channel in channels.items()
            if output != actuator
        }
        responses = {pair: each.step_response for pair, each in self._predictors.items()}
        self._gain = first_move_gain(responses, move_weights, control_horizon)

    def characteristic_matrix(self, plant: Complex, shift: Complex) -> Complex:
        """Return D of the loop with a plant that has the law's channels, and perhaps more.

        Args:
            plant: Its response to the moves, shape (n, loops, loops).
            shift: The n values of z⁻¹.
        """
        loops = len(self._gain)
        gains = self._gain.reshape(loops, loops, -1)
        matrix = np.zeros_like(plant) + np.eye(loops)
        for output, actuator in np.ndindex(loops, loops):
            is_known = (output, actuator) in self._predictors
            # The effect of a channel that the law ignores is treated as part of the loop's own.
            predictor = self._predictors[output, actuator if is_known else output]
            of_outputs, of_moves = predictor.feedback(gains[:, output], shift)
            matrix[:, :, actuator] += of_outputs * plant[:, output, actuator, np.newaxis]
            if is_known:
                matrix[:, :, actuator] += of_moves
        return matrix

    def reset(self) -> None:
        """Return to rest."""
        for predictor in self._predictors.values():
            predictor.reset()
        for channel in self._cross_channels.values():
            channel.reset()

    def update(self, outputs: Array, moves: Array) -> None:
        """Take each y(t), and each Δv(t-1) as it was really applied."""
        own_parts = outputs.tolist()
        for (output, actuator), channel in self._cross_channels.items():
            part = channel.step(moves[actuator])
            self._predictors[output, actuator].update(part, moves[actuator])
            own_parts[output] -= part
        for loop, part in enumerate(own_parts):
            self._predictors[loop, loop].update(part, moves[loop])

    def moves(self, references: Array) -> Array:
        """Return each Δv(t), given r(t+1) .. r(t+N) in shape (loops, N)."""
        errors = references.copy()
        for (output, _), predictor in self._predictors.items():
            errors[output] -= predictor.free_response()
        return self._gain @ errors.ravel()
