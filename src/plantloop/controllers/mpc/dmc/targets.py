"""The steady-state target layer, with ranked relaxation of soft limits.

After H. Shi, D. Wang, D. Yuan and T. Wang, Journal of Applied Mathematics 2013, article 587841,
section 3.2. Limits have the shape (2, count): the lows, then the highs. All is in physical units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plantloop.controllers.solvers.active_set_qp import ActiveSetQp
from plantloop.controllers.solvers.lp import LinearProgram
from plantloop.controllers.solvers.qp import SIGNS
from plantloop.core.arrays import Array

Warn = Callable[[str], None]
"""A function that records a warning, such as ``Law.note``."""

NO_STEADY_STATE = "no steady state meets the hard limits; the last targets are kept"
RELAXATION_FAILED = "a rank of soft limits could not be solved; the ranks before it set the targets"
ECONOMICS_FAILED = "the cost could not be minimised; the targets only meet the limits"

# Added to each rank's optimum. With much less, rounding makes the next problem infeasible.
_MARGIN = 1e-6
# The cost of a move of a whole span: too small to shift an optimum, but it breaks ties.
_MOVE_PENALTY = 1e-6
# Without it the QP has a whole face of minimisers whenever its cost target can be reached.
_QP_MOVE_WEIGHT = 0.01


class SteadyStateTargets(NamedTuple):
    """The values at which the inputs and outputs are to settle."""

    inputs: Array
    outputs: Array


@dataclass(frozen=True)
class TargetGoals:
    """The limits and costs of the steady state.

    Attributes:
        input_limits: Finite.
        soft_limits: On the outputs; may be infinite.
        hard_limits: At or outside the soft limits.
        ranks: For each output. The lowest number is given up last.
        slack_weights: For each output, against others of its rank.
        costs: c, for each input.
        cost_target: The value of cᵀ·u to approach (the QP), or None to minimise it (the LP).
    """

    input_limits: Array
    soft_limits: Array
    hard_limits: Array
    ranks: Array
    slack_weights: Array
    costs: Array
    cost_target: float | None = None


class TargetLayer:
    """Finds the best steady state of y = free + G·(u - u⁻) within the limits.

    For each rank in turn, an LP minimises the weighted slacks by which that rank's soft limits
    are passed, and the minimum binds all that follows. Then an LP minimises cᵀ·u, or a QP
    minimises (cᵀ·u - cost target)² + 0.01·‖u - u⁻‖².

    The variables are the moves as shares of the inputs' spans. The LPs add their magnitudes, and
    a slack for each output, which serves both of its limits since only one can be passed.

    Args:
        gains: G, shape (outputs, inputs), with no row of zeros.
        goals: The limits and costs.
        iterations: The QP's iteration limit.
        warn: Called for each fallback.

    Raises:
        numpy.linalg.LinAlgError: The QP's costs are so large that its move weight is lost.
    """

    def __init__(self, gains: Array, goals: TargetGoals, iterations: int, warn: Warn) -> None:
        self._gains = gains
        self._goals = goals
        self._warn = warn
        outputs, inputs = gains.shape
        self._spans = goals.input_limits[1] - goals.input_limits[0]
        move, size, slack = np.split(np.eye(2 * inputs + outputs), [inputs, 2 * inputs])
        change = (gains * self._spans) @ move
        # In the order of `_bounds`.
        limit_rows = (-move, move, -change - slack, change - slack, -change, change)
        constraints = np.vstack((*limit_rows, -move - size, move - size, -slack))
        self._finite = np.isfinite(self._bounds(goals.input_limits[0], np.zeros(outputs)))
        constraints = constraints[self._finite]
        move_penalty = _MOVE_PENALTY * size.sum(axis=0)

        self._ranks: list[tuple[LinearProgram, Array]] = []
        for rank in np.unique(goals.ranks):
            total = (goals.slack_weights * (goals.ranks == rank)) @ slack
            total /= total.max()
            self._ranks.append((LinearProgram(total + move_penalty, constraints), total))
            constraints = np.vstack((constraints, total))

        self._economics: LinearProgram | ActiveSetQp
        if goals.cost_target is None:
            costs = goals.costs * self._spans
            costs = costs / (np.abs(costs).max() or 1)
            self._economics = LinearProgram(costs @ move + move_penalty, constraints)
        else:
            hessian = np.outer(goals.costs, goals.costs) + _QP_MOVE_WEIGHT * np.eye(inputs)
            hessian *= np.outer(self._spans, self._spans)
            rows = np.vstack((np.eye(inputs), gains)) * self._spans
            self._economics = ActiveSetQp(hessian, rows, iterations=iterations)
        self._last: SteadyStateTargets | None = None

    def reset(self) -> None:
        """Forget the last targets and every earlier solve."""
        self._last = None
        if isinstance(self._economics, LinearProgram):
            self._economics.reset()
        for program, _ in self._ranks:
            program.reset()

    def solve(self, applied: Array, free: Array) -> SteadyStateTargets:
        """Return the targets, given the inputs in force and where they would take the outputs."""
        move = self._best_move(applied, free)
        if move is not None:
            inputs = np.clip(applied + move, *self._goals.input_limits)
            self._last = SteadyStateTargets(inputs, free + self._gains @ (inputs - applied))
        elif self._last is None:
            self._last = SteadyStateTargets(np.clip(applied, *self._goals.input_limits), free)
        return self._last

    def _best_move(self, applied: Array, free: Array) -> Array | None:
        bounds = self._bounds(applied, free)[self._finite]
        move = None
        for program, total in self._ranks:
            if (solution := program.solve(bounds)) is None:
                self._warn(NO_STEADY_STATE if move is None else RELAXATION_FAILED)
                return move
            bounds = np.append(bounds, total @ solution + _MARGIN)
            move = self._move(solution)
        assert move is not None
        if isinstance(self._economics, ActiveSetQp):
            best = self._approach_cost(self._economics, applied, free, free + self._gains @ move)
        else:
            best = self._economics.solve(bounds)
        if best is None:
            self._warn(ECONOMICS_FAILED)
            return move
        return self._move(best)

    def _move(self, solution: Array) -> Array:
        return np.array(solution[: len(self._spans)] * self._spans)

    def _bounds(self, applied: Array, free: Array) -> Array:
        inputs = SIGNS * (self._goals.input_limits - applied) / self._spans
        soft = SIGNS * (self._goals.soft_limits - free)
        hard = SIGNS * (self._goals.hard_limits - free)
        zeros = np.zeros(2 * len(applied) + len(free))
        return np.concatenate((inputs, soft, hard, zeros), axis=None)

    def _approach_cost(
        self, program: ActiveSetQp, applied: Array, free: Array, reachable: Array
    ) -> Array | None:
        """Solve the QP, with the soft limits relaxed just enough to include ``reachable``."""
        goals = self._goals
        assert goals.cost_target is not None
        limits = relaxed(goals.soft_limits, reachable) + SIGNS * _MARGIN
        gradient = (goals.costs @ applied - goals.cost_target) * goals.costs * self._spans
        return program.solve(gradient, *np.hstack((goals.input_limits - applied, limits - free)))


def relaxed(soft_limits: Array, outputs: Array) -> Array:
    """Return the limits, widened where necessary to include these outputs."""
    return np.array([np.minimum(soft_limits[0], outputs), np.maximum(soft_limits[1], outputs)])
