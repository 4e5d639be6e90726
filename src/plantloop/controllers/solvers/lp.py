"""Linear programs whose right-hand side alone changes from one sample to the next."""

import numpy as np
from numpy.typing import NDArray

from plantloop.core.arrays import Array

_TOLERANCE = 1e-9
_MAX_ITERATIONS = 10_000
# Noise sends the solution to and fro between a few neighbouring vertices.
_REMEMBERED_VERTICES = 16


class LinearProgram:
    """Minimise cᵀ·x subject to A·x ≤ b, for one b after another.

    Whether a vertex's multipliers prove it optimal does not depend on b. So a set of constraints
    that met in the solution once meets in the solution again whenever that point is feasible,
    which is far cheaper to test than to call HiGHS.

    Args:
        costs: c, shape (n,).
        constraints: A, shape (m, n), of rank n.
    """

    def __init__(self, costs: Array, constraints: Array) -> None:
        # Imported here: it is slow to load, which neither other laws nor a first sample should pay.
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
        result = self._linprog(
            self._costs,
            self._constraints,
            bounds,
            bounds=(None, None),
            method="highs-ds",
            options={
                "presolve": False,
                "maxiter": _MAX_ITERATIONS,
                "primal_feasibility_tolerance": _TOLERANCE,
                "dual_feasibility_tolerance": _TOLERANCE,
            },
        )
        if result.status != 0:
            return None
        self._remember(result["ineqlin"].marginals != 0, result["ineqlin"].residual)
        return np.array(result.x)

    def _remember(self, binding: NDArray[np.bool_], room: Array) -> None:
        """Keep n independent constraints: those with a multiplier, then the tightest others."""
        rows: list[int] = []
        span = np.empty((0, len(self._costs)))
        for row in np.lexsort((room, ~binding)):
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
            del self._vertices[_REMEMBERED_VERTICES:]
