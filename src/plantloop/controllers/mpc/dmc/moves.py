"""The move calculation of dynamic matrix control.

After H. Shi, D. Wang, D. Yuan and T. Wang, Journal of Applied Mathematics 2013, article 587841,
equations 30 to 37. Limits have the shape (2, count): the lows, then the highs. All is in physical
units.
"""

from dataclasses import dataclass

import numpy as np

from plantloop.controllers.common.stability import UNSTABLE, is_predictive_loop_unstable
from plantloop.controllers.mpc.dmc.step_response import dynamic_matrix
from plantloop.controllers.mpc.dmc.targets import SteadyStateTargets, Warn
from plantloop.controllers.solvers.qp import SIGNS, QuadraticProgram, cholesky_scaling, unit_rows
from plantloop.core.arrays import Array

MOVES_FAILED = "the constrained moves were not found; the unconstrained move is clipped instead"

# Constraining every step of a long horizon makes OSQP many times slower, and can stall it.
_CHECKED_STEPS = 20
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class DmcTuning:
    """The cost and the constraints on the inputs.

    Attributes:
        prediction_horizon: P, in samples.
        control_horizon: M, in samples.
        output_weights: Q, for each output.
        input_weights: W, for each input.
        move_weights: R, for each input.
        limit_weights: V, for each output.
        input_limits: May be infinite.
        move_limits: For each input, per sample; may be infinite.
        constrained: Whether the plan respects the limits. If not, its first move is clipped.
        iterations: The iteration limit of a constrained plan.
    """

    prediction_horizon: int
    control_horizon: int
    output_weights: Array
    input_weights: Array
    move_weights: Array
    limit_weights: Array
    input_limits: Array
    move_limits: Array
    constrained: bool
    iterations: int


class MovePlanner:
    """Plans M moves Δu of each input, and gives the first.

    With the free response f, the dynamic matrix Θ, running sums L and the inputs in force u⁻::

        J = ‖y_s - f - Θ·Δu‖²_Q + ‖u⁻ + L·Δu - u_s‖²_W + ‖Δu‖²_R + ‖s‖²_V

    where s, one for each output, is how far a constrained plan passes that output's limits.

    Args:
        step_response: Shape (N, outputs, inputs).
        tuning: The cost and constraints.
        warn: Called for each fallback, and for a tuning that is unstable on the step response.

    Raises:
        numpy.linalg.LinAlgError: The cost has no unique minimum within rounding.
    """

    def __init__(self, step_response: Array, tuning: DmcTuning, warn: Warn) -> None:
        self._tuning = tuning
        self._warn = warn
        ahead = tuning.prediction_horizon
        moves = tuning.control_horizon
        _, outputs, inputs = step_response.shape
        dynamics = dynamic_matrix(step_response, ahead, moves)
        sums = np.kron(np.eye(inputs), np.tri(moves))
        weighted_dynamics = dynamics.T * tuning.output_weights.repeat(ahead)
        weighted_sums = sums.T * tuning.input_weights.repeat(moves)
        hessian = weighted_dynamics @ dynamics + weighted_sums @ sums
        hessian += np.diag(tuning.move_weights.repeat(moves))
        self._root = cholesky_scaling(hessian)
        inverse = self._root @ self._root.T
        self._error_gain = inverse @ weighted_dynamics
        self._input_gain = inverse @ weighted_sums @ np.eye(inputs).repeat(moves, axis=0)
        first_move_gain = self._error_gain[::moves].reshape(inputs, outputs, ahead)
        if is_predictive_loop_unstable(step_response, first_move_gain, self._input_gain[::moves]):
            warn(f"{UNSTABLE}; lengthen prediction_horizon, or raise move_weights")

        self._program = None
        if tuning.constrained:
            spread = np.ceil(np.arange(1, _CHECKED_STEPS + 1) * ahead / _CHECKED_STEPS)
            self._steps = np.union1d(spread, [1]).astype(int) - 1
            checked = dynamics[(ahead * np.arange(outputs)[:, None] + self._steps).ravel()]
            # In the order of `_bounds`.
            self._rows = np.vstack((np.eye(inputs * moves), sums, checked, checked))
            slack = np.diag(tuning.limit_weights**-0.5).repeat(len(self._steps), axis=0)
            slacks = np.vstack((np.zeros((2 * inputs * moves, outputs)), slack, -slack))
            rows, self._lengths = unit_rows(np.hstack((self._rows @ self._root, slacks)))
            self._program = QuadraticProgram(
                np.eye(rows.shape[1]), rows, tolerance=_TOLERANCE, iterations=tuning.iterations
            )

    def reset(self) -> None:
        """Forget every earlier solve."""
        if self._program is not None:
            self._program.reset()

    def next_inputs(
        self, applied: Array, free: Array, targets: SteadyStateTargets, output_limits: Array
    ) -> Array:
        """Return the inputs after the first move, within their limits and move limits.

        Args:
            applied: u⁻. One that is outside its limits returns to them at once.
            free: The free response, shape (P, outputs).
            targets: u_s and y_s.
            output_limits: For a constrained plan; may be infinite.
        """
        tuning = self._tuning
        plan = self._error_gain @ (targets.outputs - free).T.ravel()
        plan += self._input_gain @ (targets.inputs - applied)
        if self._program is not None:
            bounds = self._bounds(applied, free, output_limits)
            plan += self._correction(self._program, plan, bounds)
        move = np.clip(plan[:: tuning.control_horizon], -tuning.move_limits, tuning.move_limits)
        return np.clip(applied + move, *tuning.input_limits)

    def _correction(self, program: QuadraticProgram, plan: Array, bounds: Array) -> Array:
        """Return the cheapest change that brings the unconstrained plan within the bounds.

        After the Cholesky scaling, its cost is its squared length, slacks included. It is solved
        in units of the worst violation, so the problem is the same whatever the plant's units.
        """
        lower, upper = (bounds - self._rows @ plan) / self._lengths
        if (violation := max(lower.max(), -upper.min())) <= 0:
            return np.zeros_like(plan)
        gradient = np.zeros(len(plan) + len(self._tuning.limit_weights))
        if (solution := program.solve(gradient, lower / violation, upper / violation)) is None:
            self._warn(MOVES_FAILED)
            return np.zeros_like(plan)
        correction: Array = violation * self._root @ solution[: len(plan)]
        return correction

    def _bounds(self, applied: Array, free: Array, output_limits: Array) -> Array:
        moves = self._tuning.control_horizon
        room = self._tuning.input_limits - applied
        steps = (SIGNS * self._tuning.move_limits).repeat(moves, axis=1)
        # The first move may always reach the limits, so that the problem is never infeasible.
        steps[0, ::moves] = np.minimum(steps[0, ::moves], room[1])
        steps[1, ::moves] = np.maximum(steps[1, ::moves], room[0])
        low, high = (output_limits[:, :, None] - free[self._steps].T).reshape(2, -1)
        infinite = np.full_like(low, np.inf)
        return np.hstack((steps, room.repeat(moves, axis=1), [low, infinite], [-infinite, high]))
