"""Temperature control of the Chylla-Haase reactor by calorimetry and a preview of the feed."""

import math
from collections.abc import Mapping

from plantloop.controllers.common.settings import Horizon, Tags
from plantloop.controllers.estimators.calorimeter import BatchContents, Calorimeter, preview
from plantloop.controllers.pid import cascade_master as master
from plantloop.core.law import Sample
from plantloop.core.plan import Context
from plantloop.core.settings import Positive
from plantloop.models.plants._polymerization import Polymerization

_MIN_CONDUCTANCE = 0.05  # kW/K; the law divides by it, and a thick batch has almost none
_MAX_CATCH_UP_STEPS = 500


class FeedPreviewSettings(master.MasterSettings):
    """The settings of a master with a nominal model of the reactor.

    Attributes:
        inner_measurements: The measurements whose mean is the jacket's temperature.
        model: The product, season and recipe that the law takes the reactor to have.
        prediction_horizon: The samples over which it averages the coming heat. They should span
            the lag of the jacket loop.
        response_time: The time constant with which it removes an error, s.
        measurement_noise: The variance of the reactor's thermometer, K².
    """

    inner_measurements: Tags
    model: Polymerization
    prediction_horizon: Horizon = 8
    response_time: Positive = 30
    measurement_noise: Positive = 1e-4


class FeedPreview(master.CascadeMaster):
    """Cascade master for the Chylla-Haase reactor: calorimetric EKF with a preview of the feed.

    It sets the jacket to the temperature at which the heat balance gives the wanted slope::

        u = T - (coming heat + unexplained heat - C·slope)/UA
        slope = slope of the reference + (reference - T)/response_time
    """

    Settings = FeedPreviewSettings
    settings: FeedPreviewSettings

    def __init__(self, settings: FeedPreviewSettings, context: Context) -> None:
        super().__init__(settings, context)
        master.check_unit("K", [context.measurements[settings.measurement]], "measurement")
        master.check_unit("K", context.measurements.values(), "inner_measurements")

    def start(self, sample: Sample) -> None:
        super().start(sample)
        model = self.settings.model
        measured = sample.measurements[self.settings.measurement]
        contents = BatchContents(0.0, model.initial_polymer_mass)
        if sample.time > 0:
            # The batch so far is unknown; take it to have followed the recipe.
            steps = min(math.ceil(sample.time / self.context.sample_time), _MAX_CATCH_UP_STEPS)
            contents, _ = preview(model, contents, measured, 0.0, sample.time, steps)
        self.calorimeter = Calorimeter(model, contents, measured, self.settings.measurement_noise)
        self._last: tuple[float, float, float] | None = None
        if sample.index > 0:
            # Bumpless transfer: choose the unexplained heat that gives the set point in force.
            wanted, conductance = self._jacket_for_balance(sample)
            surplus = wanted - sample.applied[self.settings.actuator]
            self.calorimeter.extra_heat = surplus * conductance

    def step(self, sample: Sample) -> Mapping[str, float]:
        reactor, jacket = self._temperatures(sample)
        if self._last is not None:
            then, last_reactor, last_jacket = self._last
            means = (reactor + last_reactor) / 2, (jacket + last_jacket) / 2
            self.calorimeter.predict(then, sample.time - then, *means)
            self.calorimeter.correct(reactor)
        self._last = sample.time, reactor, jacket
        return {self.settings.actuator: self.output.clip(self._jacket_for_balance(sample)[0])}

    def _jacket_for_balance(self, sample: Sample) -> tuple[float, float]:
        """Return the jacket temperature that the heat balance asks for (K), and UA (kW/K)."""
        estimate = self.calorimeter
        model = self.settings.model
        steps = self.settings.prediction_horizon
        seconds = steps * self.context.sample_time
        reference = self.reference(sample)
        _, coming_heat = preview(model, estimate.contents, reference, sample.time, seconds, steps)
        slope = (self.reference(sample, seconds) - reference) / seconds
        slope += (reference - estimate.temperature) / self.settings.response_time
        stored_heat = model.heat_capacity(*estimate.contents) * slope
        cooling = coming_heat + estimate.extra_heat - stored_heat
        conductance = max(_MIN_CONDUCTANCE, estimate.conductance(*self._temperatures(sample)))
        return estimate.temperature - cooling / conductance, conductance

    def _temperatures(self, sample: Sample) -> tuple[float, float]:
        """Return the reactor's and the jacket's temperatures, K."""
        jacket = master.mean_of(sample, self.settings.inner_measurements)
        return sample.measurements[self.settings.measurement], jacket
