"""Models and laws for the tests of the batch laws. Scenarios name them as ``<this file>:Class``."""

import math
from dataclasses import replace

import numpy as np

from plantloop import OdeModel, Plant, Settings, Signal
from plantloop.controllers.laws.inmpc import Inmpc
from plantloop.models.plants.semibatch_reactor import SemibatchParameters, SemibatchReactor


class TanksParameters(Settings):
    outflow: float = 0.05
    pump_gain: float = 0.002


class Tanks(OdeModel):
    """Two tanks in a row that start empty, a fast pump, and a late meter on the outflow.

    Unlike the reactor it is stiff, varies with time, has a nonlinear output, more states than
    outputs, and equations that are not defined below zero.
    """

    Parameters = TanksParameters
    signals = (
        Signal("discharge", "measurement", "L/s", (0, 1), delay=4),
        Signal("pump", "actuator", "%", (0, 100), initial=0, safe=0),
        Signal("leak", "disturbance", "1/s", (0, 1), initial=0),
    )
    sample_time = 4.0
    batch_length = 120.0

    def initial_state(self):
        return [0.0, 0.0, 0.0]

    def derivatives(self, time, state, inputs):
        flow, upper, lower = state
        supply = self.parameters.pump_gain * inputs["pump"] * (1 - time / 400)
        across, out = self._drain(upper), self._drain(lower)
        return [(supply - flow) / 0.5, flow - across - inputs["leak"] * upper, across - out]

    def outputs(self, state):
        return {"discharge": self._drain(state[2])}

    def _drain(self, level):
        # Laminar just above empty; and as in any tank, there is no level below that.
        return self.parameters.outflow * level / math.sqrt(math.sqrt(level) ** 2 + 0.1)


class NoEquations(Plant):
    reset = apply = measure = advance = print


class CelsiusReactor(SemibatchReactor):
    def __init__(self, parameters):
        super().__init__(parameters)
        self.signals = (replace(self.signals[0], unit="degC"), *self.signals[1:])


class FaultParameters(SemibatchParameters):
    batch: int = 4
    first: float = 0
    last: float = 0
    hottest: float = 1000


class BlindReactor(SemibatchReactor):
    """Its thermometer is Bad for part of one batch."""

    Parameters = FaultParameters

    def reset(self, batch):
        super().reset(batch)
        self.faulty = batch == self.parameters.batch

    def measure(self):
        blind = self.faulty and self.parameters.first <= self._time <= self.parameters.last
        return super().measure() | ({"temperature": math.nan} if blind else {})


class FragileReactor(SemibatchReactor):
    """As a law's model, it has no solution above a temperature."""

    Parameters = FaultParameters

    def derivatives(self, time, state, inputs):
        math.sqrt(self.parameters.hottest - state[0])
        return super().derivatives(time, state, inputs)


class SluggishReactor(SemibatchReactor):
    """Each move acts one sample late, and nobody is told."""

    def reset(self, batch):
        super().reset(batch)
        self.waiting = {"valve_opening": 40, "feed_rate": 1}

    def advance(self, seconds):
        asked = self._inputs
        self.apply(asked | self.waiting)
        super().advance(seconds)
        self.apply(asked)
        self.waiting = {tag: asked[tag] for tag in self.waiting}


class ForgetfulInmpc(Inmpc):
    """Stores each batch's inputs, but not its residuals."""

    def end_batch(self, sample, complete):
        super().end_batch(sample, complete)
        self._stored = replace(self._stored, residuals=np.zeros_like(self._stored.residuals))
