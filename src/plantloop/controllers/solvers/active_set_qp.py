"""Small, strictly convex quadratic programs, solved exactly."""

import numpy as np

from plantloop.core.arrays import Array

_TOLERANCE = 1e-9


class ActiveSetQp:
    """Minimise ½·xᵀ·H·x + gᵀ·x subject to lower ≤ A·x ≤ upper, by an active-set method.

    It suits a feasible set that is next to a single point, on which OSQP stalls. The problem is
    turned into one of least distance from the unconstrained minimum, whose dual is a non-negative
    least-squares problem.

    Args:
        hessian: H, shape (n, n), positive definite.
        constraints: A, shape (m, n), with no row of zeros.
        iterations: The most that one solve may take.

    Raises:
        numpy.linalg.LinAlgError: H is not positive definite within rounding.
    """

    def __init__(self, hessian: Array, constraints: Array, iterations: int) -> None:
        # Imported here: it is slow to load, which neither other laws nor a first sample should pay.
        from scipy.optimize import nnls

        self._nnls, self._iterations, self._constraints = nnls, iterations, constraints
        # With x = root·v, the Hessian in v is the identity.
        self._root = np.linalg.inv(np.linalg.cholesky(hessian)).T
        rows = constraints @ self._root
        self._lengths = np.linalg.norm(rows, axis=1)
        self._normals = np.vstack((rows, -rows)) / np.tile(self._lengths, 2)[:, None]

    def solve(self, gradient: Array, bounds: Array) -> Array | None:
        """Return the minimiser, or None. ``bounds`` holds lower and upper, and may be infinite."""
        centre: Array = -self._root @ (self._root.T @ gradient)
        lower, upper = (bounds - self._constraints @ centre) / self._lengths
        distances = np.concatenate((lower, -upper))
        if (violation := distances.max()) <= 0:
            return centre
        bounded = distances > -np.inf
        normals, distances = self._normals[bounded], distances[bounded] / violation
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
