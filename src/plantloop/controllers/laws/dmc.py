"""Dynamic matrix control that follows set points."""

from collections.abc import Mapping

import numpy as np

from plantloop.controllers.common.settings import PerMeasurement
from plantloop.controllers.mpc.dmc.dynamic_layer import DynamicLayer, DynamicSettings, limit_array
from plantloop.controllers.mpc.dmc.targets import SteadyStateTargets
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import Span


class DmcSettings(DynamicSettings):
    """The dynamic layer, and its set points.

    Attributes:
        setpoints: One for each measurement; by default those named like them.
        output_limits: Soft ``[low, high]`` for each measurement, in a constrained plan. A set
            point beyond them is followed as far as the limit.
    """

    setpoints: PerMeasurement[str] | None = None
    output_limits: PerMeasurement[Span] | None = None


class Dmc(Law):
    """Dynamic matrix control of any number of outputs and inputs, unconstrained or constrained.

    Each set point's present value is the target over the whole horizon. ``MovePlanner`` gives
    the cost, here with W = 0.
    """

    Settings = DmcSettings
    settings: DmcSettings

    def __init__(self, settings: DmcSettings, context: Context) -> None:
        super().__init__(settings, context)
        if settings.output_limits and not settings.constrained:
            raise ScenarioError("need constrained = true", "output_limits")
        self._layer = DynamicLayer(settings, context, [0.0] * len(settings.actuators), self.note)
        self._setpoints = settings.setpoints or settings.measurements
        self._output_limits = limit_array(settings.output_limits, len(settings.measurements))

    @classmethod
    def wiring(cls, settings: DmcSettings) -> Wiring:
        setpoints = dict.fromkeys(settings.setpoints or settings.measurements)
        return Wiring(settings.measurements, list(setpoints), settings.actuators)

    def start(self, sample: Sample) -> None:
        self._layer.start(sample)

    def step(self, sample: Sample) -> Mapping[str, float]:
        self._layer.observe(sample)
        wanted = np.clip([sample.setpoints[tag] for tag in self._setpoints], *self._output_limits)
        targets = SteadyStateTargets(self._layer.applied, wanted)
        return self._layer.move(targets, self._output_limits)
