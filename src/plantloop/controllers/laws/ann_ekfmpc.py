"""Adaptive predictive control, with the move estimated by an extended Kalman filter."""

from plantloop.controllers.mpc.neural.master import NeuralMaster, NeuralSettings
from plantloop.controllers.mpc.neural.moves import MoveProblem, filtered_move
from plantloop.core.law import Sample
from plantloop.core.settings import NonNegative, Positive


class EkfmpcSettings(NeuralSettings):
    """A neural master, and the filter that finds its move.

    Attributes:
        control_covariance: pc0, the variance of the slave's set point at the start.
        control_noise: qc, the variance that it gains per iteration.
    """

    control_covariance: NonNegative = 3
    control_noise: Positive = 10


class AnnEkfmpc(NeuralMaster):
    """Cascade master: ANN-EKFMPC, on a network that learns online (Kamesh and Rani 2017)."""

    Settings = EkfmpcSettings
    settings: EkfmpcSettings

    def start(self, sample: Sample) -> None:
        super().start(sample)
        self._variance = self.settings.control_covariance

    def move(self, problem: MoveProblem) -> float:
        value, self._variance = filtered_move(
            problem, self._variance, self.settings.control_noise, self.settings.iterations
        )
        return value
