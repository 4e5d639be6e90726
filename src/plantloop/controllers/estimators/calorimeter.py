"""Reaction calorimetry on a nominal model: the batch's contents, and a filter on its heat balance.

Masses are in kg, temperatures in K, times in s and heat flows in kW.
"""

import math
from typing import NamedTuple

import numpy as np

from plantloop.controllers.estimators.ekf import kalman_update
from plantloop.models.plants._polymerization import Polymerization

_INITIAL_FOULING = 0.35  # m² K/kW, that of the third batch in five
_MAX_FOULING = 1.5
_MEASURED = np.array([1.0, 0.0, 0.0])  # of the states: temperature, extra heat, fouling
_INITIAL_VARIANCES = (0.01, 0.0, 0.1)
_TEMPERATURE_DRIFT = 1e-6 / 6  # K²/s
_HEAT_DRIFT = 1e-3 / 6  # kW²/s


class BatchContents(NamedTuple):
    """The masses in the reactor."""

    monomer: float
    polymer: float


def react(
    model: Polymerization, contents: BatchContents, temperature: float, time: float, seconds: float
) -> tuple[BatchContents, float]:
    """Advance the recipe from ``time``; the result is exact if the rate constant stays the same.

    Returns:
        The contents ``seconds`` later, and the mean net heat released meanwhile.
    """
    feed = model.mean_feed(time, seconds)
    rate_constant = model.rate_constant(*contents, temperature)
    steady = feed / rate_constant
    monomer = steady + (contents.monomer - steady) * math.exp(-rate_constant * seconds)
    reacted = contents.monomer + feed * seconds - monomer
    heat = model.net_heat(reacted / seconds, feed, temperature)
    return BatchContents(monomer, contents.polymer + reacted), heat


def preview(
    model: Polymerization,
    contents: BatchContents,
    temperature: float,
    time: float,
    seconds: float,
    steps: int,
) -> tuple[BatchContents, float]:
    """Apply ``react`` over ``steps`` equal steps, and return the same two results."""
    step = seconds / steps
    total = 0.0
    for count in range(steps):
        contents, heat = react(model, contents, temperature, time + count * step, step)
        total += heat
    return contents, total / steps


class Calorimeter:
    """An extended Kalman filter on the reactor's heat balance.

    Attributes:
        contents: From the model alone, at the measured temperatures.
        temperature: The reactor's, filtered.
        extra_heat: The heat that the model does not explain.
        fouling: The wall's resistance, m² K/kW.
    """

    def __init__(
        self, model: Polymerization, contents: BatchContents, temperature: float, noise: float
    ) -> None:
        """Start from a measured ``temperature``, whose variance is ``noise``."""
        self._model = model
        self._noise = noise
        self.contents = contents
        self.temperature = temperature
        self.extra_heat = 0.0
        self.fouling = _INITIAL_FOULING
        self._covariance = np.diag(_INITIAL_VARIANCES)
        self._first_feed = min((start for start, _ in model.feed_windows), default=math.inf)

    def conductance(self, reactor: float, jacket: float) -> float:
        """Return UA at these temperatures, kW/K."""
        return self._model.conductance(*self.contents, (reactor + jacket) / 2, self.fouling)

    def predict(self, time: float, seconds: float, reactor: float, jacket: float) -> None:
        """Advance from ``time``, given the mean measured temperatures over those ``seconds``."""
        model = self._model
        warming = seconds / model.heat_capacity(*self.contents)  # K/kW
        self.contents, heat = react(model, self.contents, reactor, time, seconds)
        conductance = self.conductance(reactor, jacket)
        cooling = conductance * (reactor - jacket)
        self.temperature += warming * (heat + self.extra_heat - cooling)

        jacobian = np.eye(3)
        jacobian[0, 1] = warming
        jacobian[0, 2] = warming * cooling * conductance / model.wetted_area(*self.contents)
        # Until monomer is fed there is no unknown heat, so the heat-up reveals the fouling.
        heat_drift = _HEAT_DRIFT if time + seconds > self._first_feed else 0.0
        drift = seconds * np.diag((_TEMPERATURE_DRIFT, heat_drift, 0.0))
        self._covariance = jacobian @ self._covariance @ jacobian.T + drift

    def correct(self, measured: float) -> None:
        """Correct the estimates by the measured reactor temperature."""
        cross, variance, self._covariance = kalman_update(self._covariance, _MEASURED, self._noise)
        temperature, heat, fouling = (cross * (measured - self.temperature) / variance).tolist()
        self.temperature += temperature
        self.extra_heat += heat
        self.fouling = min(max(self.fouling + fouling, 0.0), _MAX_FOULING)
