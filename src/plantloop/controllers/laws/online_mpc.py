"""The problem of explicit MPC, solved at each sample."""

import numpy as np

from plantloop.controllers.mpc.explicit.jacket import JacketMpc
from plantloop.controllers.solvers.mpqp import ParametricQp
from plantloop.controllers.solvers.qp import QuadraticProgram
from plantloop.core.arrays import Array


class OnlineMpc(JacketMpc):
    """The MPC of explicit_mpc, solved at each sample by OSQP from the last solution."""

    def set_up(self, problem: ParametricQp) -> None:
        moves = len(problem.hessian)
        self._gradient = problem.gradient
        # Each move has an upper and a lower limit, which OSQP takes as one row.
        self._bounds = (-problem.bounds[moves:], problem.bounds[:moves])
        self._program = QuadraticProgram(
            problem.hessian, np.eye(moves), tolerance=1e-9, iterations=10_000
        )

    def first_move(self, state: Array) -> float | None:
        moves = self._program.solve(self._gradient @ state, *self._bounds)
        return None if moves is None else float(moves[0])
