"""Generalised binary noise as a test signal."""

from plantloop.controllers.excitation.open_loop import Excitation, SwitchingSettings
from plantloop.controllers.excitation.signals import binary_noise
from plantloop.core.law import Sample
from plantloop.core.plan import Context
from plantloop.core.settings import Positive


class GbnSettings(SwitchingSettings):
    """The noise.

    Attributes:
        mean_hold_time: Mean seconds between switches.
        seed: Picks the sequence. Different actuators get independent ones from the same seed.
    """

    mean_hold_time: Positive
    seed: int = 0


class Gbn(Excitation):
    """Generalised binary noise: a test signal that switches at random, for identification.

    It starts at the upper limit, and switches at each later sample with the probability
    Ts / ``mean_hold_time``.
    """

    Settings = GbnSettings
    settings: GbnSettings

    def __init__(self, settings: GbnSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._check_values(settings.limits, "limits")
        self._check_hold_time(settings.mean_hold_time, "mean_hold_time")

    def start(self, sample: Sample) -> None:
        probability = self.context.sample_time / self.settings.mean_hold_time
        self._noise = binary_noise(probability, f"{self.settings.actuator} {self.settings.seed}")
        self._drawn = 0
        self._high = True

    def _signal(self, elapsed: float) -> float:
        while self._drawn <= elapsed / self.context.sample_time:
            self._drawn += 1
            self._high = next(self._noise)
        return self.settings.limits[self._high]
