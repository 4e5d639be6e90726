"""Quadratic programs: their scaling, and an OSQP solver whose results are repeatable."""

import signal
from typing import Any

import numpy as np

from plantloop.core.arrays import Array

SIGNS = np.array([[-1.0], [1.0]])
"""The factors that turn sizes of shape (n,) into lower and upper bounds of shape (2, n)."""

# OSQP can choose this interval from its own run time, and its answers then vary with the load.
_STEP_SIZE_INTERVAL = 50
# OSQP takes any bound beyond this for infinite.
_INFINITY = 1e30


def cholesky_scaling(hessian: Array) -> Array:
    """Return T such that, with x = T·v, the Hessian in v is the identity. H⁻¹ is then T·Tᵀ.

    Raises:
        numpy.linalg.LinAlgError: H is not positive definite within rounding.
    """
    return np.linalg.inv(np.linalg.cholesky(hessian)).T


def unit_rows(constraints: Array) -> tuple[Array, Array]:
    """Return the rows scaled to length 1, and the lengths by which to divide their bounds."""
    lengths = np.linalg.norm(constraints, axis=1)
    return constraints / lengths[:, None], lengths


class QuadraticProgram:
    """Minimise ½·xᵀ·H·x + gᵀ·x subject to lower ≤ A·x ≤ upper, for one g and bounds after another.

    The matrices are factored at the first solve, and each solve starts from the last solution.

    Args:
        hessian: H, shape (n, n), symmetric and positive semidefinite.
        constraints: A, shape (m, n).
        tolerance: On the residuals, both absolute and relative. A solution may break a
            constraint by about this much, so clip what goes to an actuator.
        iterations: The iteration limit of one solve.
    """

    def __init__(
        self, hessian: Array, constraints: Array, *, tolerance: float, iterations: int
    ) -> None:
        # Slow to load, so imported here, where it delays neither other laws nor a first sample.
        import osqp

        self._osqp = osqp
        self._options = {
            "eps_abs": tolerance,
            "eps_rel": tolerance,
            "max_iter": iterations,
            # Polishing prints to standard output even when told to be quiet.
            "polishing": False,
            "adaptive_rho_interval": _STEP_SIZE_INTERVAL,
            "verbose": False,
        }
        self._solver: Any = None
        self._hessian = _SparseMatrix(np.triu(hessian))
        self._constraints = _SparseMatrix(constraints)

    def update(self, hessian: Array, constraints: Array) -> None:
        """Take new matrices. The warm start is kept if they fit the old sparsity pattern."""
        fits = self._hessian.refill(np.triu(hessian)) and self._constraints.refill(constraints)
        if not fits:
            self._hessian = _SparseMatrix(np.triu(hessian))
            self._constraints = _SparseMatrix(constraints)
        if not (fits and self._hessian.finite and self._constraints.finite):
            self.reset()
        elif self._solver is not None:
            self._solver.update(Px=self._hessian.values, Ax=self._constraints.values)

    def reset(self) -> None:
        """Forget earlier solves, so that the next gives what a new object would."""
        self._solver = None

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Array | None:
        """Return the minimiser, shape (n,).

        Args:
            gradient: g, shape (n,).
            lower: Shape (m,); -inf where there is no bound.
            upper: Shape (m,); inf where there is no bound.

        Returns:
            None if the problem is infeasible, unbounded or not finite, or the iterations ran out.
        """
        lower = np.maximum(lower, -_INFINITY)
        upper = np.minimum(upper, _INFINITY)
        # Given crossed bounds, OSQP prints a line and then solves the previous problem.
        valid = np.isfinite(gradient).all() and (lower <= upper).all()
        if not (valid and self._hessian.finite and self._constraints.finite):
            return None
        if self._solver is not None:
            self._solver.update(q=gradient, l=lower, u=upper)
        elif not self._set_up(gradient, lower, upper):
            return None
        result = self._solver.solve(raise_error=False)
        status = result.info.status_val
        if status == self._osqp.SolverStatus.OSQP_SOLVED and np.isfinite(result.x).all():
            return np.array(result.x)
        # A failed solve is a bad warm start for the next.
        self.reset()
        if status == self._osqp.SolverStatus.OSQP_SIGINT:
            # OSQP catches Ctrl-C while it works, but the key was meant for the program.
            signal.raise_signal(signal.SIGINT)
        return None

    def _set_up(self, gradient: Array, lower: Array, upper: Array) -> bool:
        # Named, because the default is whichever back end is installed, and their numbers differ.
        solver = self._osqp.OSQP(algebra="builtin")
        problem = (self._hessian.sparse(), gradient, self._constraints.sparse(), lower, upper)
        try:
            solver.setup(*problem, **self._options)
        except self._osqp.OSQPException:
            return False
        self._solver = solver
        return True


class _SparseMatrix:
    """The entries of a matrix that were not zero at first, in OSQP's order: by column."""

    def __init__(self, dense: Array) -> None:
        self._pattern = dense.T != 0
        self.refill(dense)

    def refill(self, dense: Array) -> bool:
        """Take new values, or return False if they do not fit the pattern."""
        if dense.T.shape != self._pattern.shape or dense.T[~self._pattern].any():
            return False
        self.values = dense.T[self._pattern].astype(float)
        self.finite = bool(np.isfinite(self.values).all())
        return True

    def sparse(self) -> Any:
        """Return a copy as a scipy CSC matrix."""
        from scipy.sparse import csc_matrix

        starts = np.concatenate(([0], np.cumsum(self._pattern.sum(axis=1))))
        rows = np.nonzero(self._pattern)[1]
        return csc_matrix((self.values.copy(), rows, starts), shape=self._pattern.T.shape)
