"""The quadratic program of one sample: equations 15 and 16 of Cueli and Bordons (2005)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantloop.controllers.solvers.active_set_qp import ActiveSetQp
from plantloop.controllers.solvers.qp import SIGNS, QuadraticProgram, unit_rows
from plantloop.core.arrays import Array

SLACK_WEIGHT = 1000
"""The cost of exceeding an output limit, relative to a tracking error of the same size."""

_TOLERANCE = 1e-7
_MAX_ITERATIONS = 20_000


@dataclass(frozen=True)
class BatchTuning:
    """Weights and constraints, in the units of the tags. A limit may be infinite.

    Attributes:
        output_weights: The diagonal of Q, shape (outputs,).
        move_weights: The diagonal of R, shape (inputs,).
        output_limits: Low and high, shape (outputs, 2). They are soft.
        limits: Low and high, shape (inputs, 2).
        move_limits: The greatest change from one sample to the next, shape (inputs,).
    """

    output_weights: Array
    move_weights: Array
    output_limits: Array
    limits: Array
    move_limits: Array


@dataclass(frozen=True)
class BatchPrediction:
    """Readings = ``free`` + ``dynamic``·z, where the M planned inputs are ``base`` + z.

    Attributes:
        free: Shape (P, outputs).
        dynamic: Shape (outputs·P, inputs·M), stacked output by output and input by input.
        base: Shape (M, inputs).
        weighted: Shape (M, M). R weights this matrix times each input's z.
        reach: The greatest |z|, shape (inputs,).
    """

    free: Array
    dynamic: Array
    base: Array
    weighted: Array
    reach: Array


class BatchPlanner:
    """Minimises Σ q·(reading - target)² + Σ r·(weighted z)² + 1000·Σ q·slack².

    There is one slack for each output's limits. Each solve starts from the last, so a batch that
    must not depend on earlier ones takes a new planner.
    """

    def __init__(self, tuning: BatchTuning) -> None:
        self._tuning = tuning
        self._program = QuadraticProgram(
            np.eye(1), np.eye(1), tolerance=_TOLERANCE, iterations=_MAX_ITERATIONS
        )

    def first_move(
        self,
        prediction: BatchPrediction,
        targets: Array,
        counted: NDArray[np.bool_],
        previous: Array | None,
    ) -> Array | None:
        """Return the first of the planned inputs, or None if no plan was found.

        Args:
            prediction: The readings as a function of the plan.
            targets: Shape (P, outputs).
            counted: True for each prediction that counts, shape (P, outputs).
            previous: The inputs in force, or None to waive the first move's limit.
        """
        tuning = self._tuning
        base = prediction.base
        output, ahead = np.nonzero(counted.T)
        dynamic = prediction.dynamic[counted.T.ravel()]
        free = prediction.free[ahead, output]
        lowest, highest = reachable_inputs(tuning, base, prediction.reach, previous)

        weighted = dynamic.T * tuning.output_weights[output]
        effort = block_diagonal(tuning.move_weights, prediction.weighted.T @ prediction.weighted)
        hessian = weighted @ dynamic + effort
        gradient = weighted @ (free - targets[ahead, output])

        # Rows: the inputs, their changes after the first, then the readings, which have slacks.
        moves, inputs = base.shape
        changes = block_diagonal(np.ones(inputs), np.diff(np.eye(moves), axis=0))
        rows = np.vstack((np.eye(base.size), changes, dynamic))
        on_inputs = [(lowest - base).T.ravel(), (highest - base).T.ravel()]
        on_changes = SIGNS * np.repeat(tuning.move_limits, moves - 1) - changes @ base.T.ravel()
        bounds = np.hstack((on_inputs, on_changes, tuning.output_limits[output].T - free))

        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return None
        try:
            # Most samples meet no constraint, and then this is the exact answer.
            exact = np.linalg.solve(hessian, -gradient)
            feasible = ((bounds[0] <= (reached := rows @ exact)) & (reached <= bounds[1])).all()
            plan = exact if feasible else self._solve(hessian, gradient, rows, bounds, output)
        except np.linalg.LinAlgError:
            return None
        return None if plan is None else np.clip(base[0] + plan[::moves], lowest[0], highest[0])

    def _solve(
        self, hessian: Array, gradient: Array, rows: Array, bounds: Array, output: NDArray[np.intp]
    ) -> Array | None:
        """Soften the last rows, one for each entry of ``output``, and return z."""
        size = len(gradient)
        hard = len(rows) - len(output)
        slack_weights = SLACK_WEIGHT * self._tuning.output_weights
        slack = np.eye(len(slack_weights))[output]
        slacks = np.vstack((np.zeros((hard, len(slack_weights))), slack, -slack))
        rows = np.hstack((np.vstack((rows, rows[hard:])), slacks))
        unbounded = np.full(len(output), np.inf)
        lower = np.concatenate((bounds[0], -unbounded))
        upper = np.concatenate((bounds[1, :hard], unbounded, bounds[1, hard:]))

        # With a unit diagonal and unit rows, the tolerance means the same in any units.
        scale = np.concatenate((hessian.diagonal(), slack_weights)) ** -0.5
        scaled = np.eye(len(scale))
        scaled[:size, :size] = hessian * np.outer(scale[:size], scale[:size])
        rows, lengths = unit_rows(rows * scale)
        lower, upper = np.array([lower, upper]) / lengths
        gradient = np.concatenate((gradient, np.zeros(len(slack_weights)))) * scale
        self._program.update(scaled, rows)
        solution = self._program.solve(gradient, lower, upper)
        if solution is None:
            # With long horizons and many limits at once, OSQP can stall on a problem that has a
            # solution. Giving up would lose this batch, and every batch like it.
            active_set = ActiveSetQp(scaled, rows, iterations=_MAX_ITERATIONS)
            # The tolerance keeps rounding from crossing two equal bounds.
            solution = active_set.solve(gradient, lower - _TOLERANCE, upper + _TOLERANCE)
        return None if solution is None else (solution * scale)[:size]


def block_diagonal(factors: Array, block: Array) -> Array:
    """Return ``kron(diag(factors), block)``, several times faster than ``np.kron``."""
    blocks = np.diag(factors)[:, None, :, None] * block[:, None, :]
    return blocks.reshape(len(factors) * len(block), len(factors) * block.shape[1])


def reachable_inputs(
    tuning: BatchTuning, base: Array, reach: Array, previous: Array | None
) -> Array:
    """Return lower and upper bounds on the plan that can always be met, shape (2, M, inputs).

    The hard constraints can contradict each other, as when a law takes over from the safe values.
    Then the limits outrank the move limits, and those outrank the reach around ``base``.
    """
    span = tuning.limits.T if previous is None else previous
    spans = []
    for centre in base:
        span = np.clip(span + SIGNS * tuning.move_limits, *tuning.limits.T)
        span = np.clip(centre + SIGNS * reach, *span)
        spans.append(span)
    return np.stack(spans, axis=1)
