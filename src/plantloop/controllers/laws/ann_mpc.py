"""Adaptive predictive control, with the move found by sequential quadratic programming."""

from plantloop.controllers.mpc.neural.master import NeuralMaster, NeuralSettings
from plantloop.controllers.mpc.neural.moves import MoveProblem
from plantloop.controllers.mpc.neural.sqp import optimal_move


class AnnMpc(NeuralMaster):
    """Cascade master: MPC by SQP, on a network that learns online (Kamesh and Rani 2017)."""

    Settings = NeuralSettings

    def move(self, problem: MoveProblem) -> float:
        value, within_margins = optimal_move(problem, self.settings.iterations)
        if not within_margins:
            self.note("no move was found that keeps the margins, so only the limits apply")
        return value
