"""Linear programs whose right-hand side alone changes from one sample to the next."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from plantloop.core.arrays import Array

_TOLERANCE = 1e-9
_OPTIONS: Any = {
    "presolve": False,
    "maxiter": 10_000,
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
}
# Noise sends the solution to and fro between a few neighbouring vertices.
_MAX_VERTICES = 16


class LinearProgram:
    """Minimise cᵀ·x subject to A·x ≤ b, for one b after another.

    A basis's multipliers do not depend on b. So a basis that was optimal once is optimal again
    whenever its vertex is feasible, and to test that is far cheaper than to call HiGHS.

    Args:
        costs: c, shape (n,).
        constraints: A, shape (m, n), of rank n.
    """

    def __init__(self, costs: Array, constraints: Array) -> None:
        # Slow to load, so imported here, where it delays neither other laws nor a first sample.
        from scipy.optimize import linprog

        self._linprog = linprog
        self._costs = costs
        self._constraints = constraints
        self._vertices: list[tuple[NDArray[np.intp], Array]] = []

    def reset(self) -> None:
        """Forget earlier solves, so that the next gives what a new object would."""
        self._vertices.clear()

    def solve(self, bounds: Array) -> Array | None:
        """Return a minimiser for b = ``bounds``, or None if none was found."""
        if not np.isfinite(bounds).all():
            return None
        for age, (rows, inverse) in enumerate(self._vertices):
            point = inverse @ bounds[rows]
            if (self._constraints @ point <= bounds + _TOLERANCE).all():
                self._vertices.insert(0, self._vertices.pop(age))
                return point
        problem = (self._costs, self._constraints, bounds)
        result = self._linprog(*problem, bounds=(None, None), method="highs-ds", options=_OPTIONS)
        if result.status != 0:
            return None
        self._remember(result["ineqlin"].marginals != 0, result["ineqlin"].residual)
        return np.array(result.x)

    def _remember(self, binding: NDArray[np.bool_], slacks: Array) -> None:
        """Keep n independent constraints: those with a multiplier, then the tightest others."""
        rows: list[int] = []
        span = np.empty((0, len(self._costs)))
        for row in np.lexsort((slacks, ~binding)):
            normal = self._constraints[row]
            new = normal - span.T @ (span @ normal)
            if np.linalg.norm(new) > _TOLERANCE * np.linalg.norm(normal):
                rows.append(row)
                span = np.vstack((span, new / np.linalg.norm(new)))
            if len(rows) == len(self._costs):
                break
        if len(rows) == len(self._costs) and binding[rows].sum() == binding.sum():
            inverse = np.linalg.inv(self._constraints[rows]).astype(float)
            self._vertices.insert(0, (np.array(rows), inverse))
            del self._vertices[_MAX_VERTICES:]
