"""Explicit MPC: the QP is solved beforehand for every state, and each move is looked up."""

from typing import Annotated

import numpy as np
from pydantic import Field

from plantloop.controllers.mpc.explicit.jacket import JacketMpc, JacketSettings
from plantloop.controllers.solvers.mpqp import ExplicitSolution, ParametricQp, solve_parametric
from plantloop.core.arrays import Array

REACH = 100.0
"""K. The table covers every state in which both temperatures are this near the set point."""


class ExplicitSettings(JacketSettings):
    """One vessel, with a short horizon because there are 3^horizon active sets to try."""

    prediction_horizon: Annotated[int, Field(ge=1, le=6)] = 3


class ExplicitMpc(JacketMpc):
    """Explicit MPC of a jacketed vessel's temperature, from a multiparametric QP.

    Attributes:
        table: The critical regions for the present batch.
    """

    Settings = ExplicitSettings
    table: ExplicitSolution

    def set_up(self, problem: ParametricQp) -> None:
        self.table = solve_parametric(problem, np.full(2, -REACH), np.full(2, REACH))

    def first_move(self, state: Array) -> float | None:
        region = self.table.locate(state)
        return None if region is None else float(region.gain[0] @ state + region.bias[0])
