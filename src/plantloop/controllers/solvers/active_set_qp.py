"""Small, strictly convex quadratic programs, solved exactly."""

import numpy as np

from plantloop.controllers.solvers.qp import cholesky_scaling, unit_rows
from plantloop.core.arrays import Array

_TOLERANCE = 1e-9


class ActiveSetQp:
    """Minimise ½·xᵀ·H·x + gᵀ·x subject to lower ≤ A·x ≤ upper, by an active-set method.

    It suits a feasible set that is almost a single point, on which OSQP stalls. The problem is
    turned into one of least distance from the unconstrained minimum, whose dual is a non-negative
    least-squares problem.

    Args:
        hessian: H, shape (n, n), positive definite.
        constraints: A, shape (m, n), with no row of zeros.
        iterations: The iteration limit of one solve.

    Raises:
        numpy.linalg.LinAlgError: H is not positive definite within rounding.
    """

    def __init__(self, hessian: Array, constraints: Array, *, iterations: int) -> None:
        # Slow to load, so imported here, where it delays neither other laws nor a first sample.
        from scipy.optimize import nnls

        self._nnls = nnls
        self._iterations = iterations
        self._constraints = constraints
        self._root = cholesky_scaling(hessian)
        rows, self._lengths = unit_rows(constraints @ self._root)
        self._normals = np.vstack((rows, -rows))

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Array | None:
        """Return the minimiser or None, as ``QuadraticProgram.solve`` does."""
        centre: Array = -self._root @ (self._root.T @ gradient)
        lower, upper = (np.array([lower, upper]) - self._constraints @ centre) / self._lengths
        distances = np.concatenate((lower, -upper))
        if (violation := distances.max()) <= 0:
            return centre
        bounded = distances > -np.inf
        normals = self._normals[bounded]
        distances = distances[bounded] / violation
        dual = np.vstack((normals.T, distances))
        try:
            multipliers, _ = self._nnls(dual, np.eye(len(dual))[-1], maxiter=self._iterations)
        except (RuntimeError, ValueError):  # out of iterations, or not finite
            return None
        active = multipliers > 0
        step = np.linalg.lstsq(normals[active], distances[active])[0]
        if not (normals @ step >= distances - _TOLERANCE).all():
            return None
        return np.array(centre + violation * self._root @ step)
