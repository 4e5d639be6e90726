"""The quadratic program of one sample: equations 15 and 16 of Cueli and Bordons (2005)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from plantloop.controllers.solvers.active_set_qp import ActiveSetQp
from plantloop.controllers.solvers.qp import QuadraticProgram
from plantloop.core.arrays import Array

SLACK_WEIGHT = 1000
"""What passing an output limit costs, relative to a tracking error of the same size."""

_TOLERANCE = 1e-7
_ITERATIONS = 20_000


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
            np.eye(1), np.eye(1), tolerance=_TOLERANCE, iterations=_ITERATIONS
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
            prediction: How the readings depend on the plan.
            targets: Shape (P, outputs).
            counted: Which predictions count, shape (P, outputs).
            previous: The inputs in force, or None to waive the first move's limit.
        """
        tuning, base = self._tuning, prediction.base
        output, ahead = np.nonzero(counted.T)
        dynamic, free = prediction.dynamic[counted.T.ravel()], prediction.free[ahead, output]
        lowest, highest = reachable_inputs(tuning, base, prediction.reach, previous)

        weighted = dynamic.T * tuning.output_weights[output]
        effort = block_diagonal(tuning.move_weights, prediction.weighted.T @ prediction.weighted)
        hessian = weighted @ dynamic + effort
        gradient = weighted @ (free - targets[ahead, output])

        # Rows: the inputs, their changes after the first, then the readings, which have slacks.
        moves, inputs = base.shape
        changes = block_diagonal(
            np.ones(inputs), np.eye(moves - 1, moves, 1) - np.eye(moves - 1, moves)
        )
        allowed, drift = np.repeat(tuning.move_limits, moves - 1), changes @ base.T.ravel()
        floor, ceiling = tuning.output_limits[output].T
        rows = np.vstack((np.eye(base.size), changes, dynamic))
        lower = np.concatenate(((lowest - base).T.ravel(), -allowed - drift, floor - free))
        upper = np.concatenate(((highest - base).T.ravel(), allowed - drift, ceiling - free))

        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return None
        # Most samples meet no constraint, and then this is the exact answer.
        try:
            plan = np.linalg.solve(hessian, -gradient)
        except np.linalg.LinAlgError:
            return None
        if not ((lower <= (reached := rows @ plan)) & (reached <= upper)).all():
            constrained = self._solve(hessian, gradient, rows, lower, upper, output)
            if constrained is None:
                return None
            plan = constrained
        first: Array = np.clip(base[0] + plan[::moves], lowest[0], highest[0])
        return first

    def _solve(
        self,
        hessian: Array,
        gradient: Array,
        rows: Array,
        lower: Array,
        upper: Array,
        output: NDArray[np.intp],
    ) -> Array | None:
        """Soften the last rows, one for each entry of ``output``, and return z."""
        size, hard = len(gradient), len(rows) - len(output)
        slack_weights = SLACK_WEIGHT * self._tuning.output_weights
        slack = np.eye(len(slack_weights))[output]
        rows = np.block(
            [
                [rows[:hard], np.zeros((hard, len(slack_weights)))],
                [rows[hard:], slack],
                [rows[hard:], -slack],
            ]
        )
        unbounded = np.full(len(output), np.inf)
        lower = np.concatenate((lower, -unbounded))
        upper = np.concatenate((upper[:hard], unbounded, upper[hard:]))

        # With a unit diagonal and unit rows, the tolerance means the same in any units.
        scale = np.concatenate((hessian.diagonal(), slack_weights)) ** -0.5
        scaled = np.eye(len(scale))
        scaled[:size, :size] = hessian * np.outer(scale[:size], scale[:size])
        rows = rows * scale
        lengths = np.linalg.norm(rows, axis=1)
        rows, lower, upper = rows / lengths[:, None], lower / lengths, upper / lengths
        gradient = np.concatenate((gradient, np.zeros(len(slack_weights)))) * scale
        self._program.update(scaled, rows)
        solution = self._program.solve(gradient, lower, upper)
        if solution is None:
            # With long horizons and many limits at once, OSQP can crawl on a problem that has a
            # solution. Giving up would cost the batch, and every batch that is like it.
            solution = _by_active_set(scaled, gradient, rows, lower, upper)
        return None if solution is None else (solution * scale)[:size]


def _by_active_set(
    hessian: Array, gradient: Array, rows: Array, lower: Array, upper: Array
) -> Array | None:
    # The tolerance keeps rounding from crossing two equal bounds.
    bounds = np.array([lower - _TOLERANCE, upper + _TOLERANCE])
    try:
        return ActiveSetQp(hessian, rows, _ITERATIONS).solve(gradient, bounds)
    except np.linalg.LinAlgError:
        return None


def block_diagonal(factors: Array, block: Array) -> Array:
    """Return ``kron(diag(factors), block)``, for which numpy's takes several times as long."""
    blocks = np.diag(factors)[:, None, :, None] * block[:, None, :]
    return blocks.reshape(len(factors) * len(block), len(factors) * block.shape[1])


def reachable_inputs(
    tuning: BatchTuning, base: Array, reach: Array, previous: Array | None
) -> tuple[Array, Array]:
    """Return bounds on the planned inputs, each of shape (M, inputs), that can always be met.

    The hard constraints can contradict each other, as when a law takes over from the safe values.
    Then the limits outrank the move limits, and those outrank the reach around ``base``.
    """
    floor, ceiling = tuning.limits.T
    low, high = (floor, ceiling) if previous is None else (previous, previous)
    lowest, highest = np.empty_like(base), np.empty_like(base)
    for move, centre in enumerate(base):
        low = np.clip(low - tuning.move_limits, floor, ceiling)
        high = np.clip(high + tuning.move_limits, floor, ceiling)
        low, high = np.clip(centre - reach, low, high), np.clip(centre + reach, low, high)
        lowest[move], highest[move] = low, high
    return lowest, highest
