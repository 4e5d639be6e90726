"""A plant as differential equations."""

import math

from pydantic import PositiveFloat

from plantloop import OdeModel, Settings, Signal


class GravityTank(OdeModel):
    """A pump fills a tank, which drains through a hole: A dh/dt = q - k √h - leak."""

    class Parameters(Settings):
        """The keys of ``[plant.parameters]``."""

        area: PositiveFloat = 200  # L/m
        outlet: PositiveFloat = 2  # L/s at a level of 1 m

    signals = (
        Signal("level", "measurement", "m", (0, 3)),
        Signal("pump", "actuator", "L/s", (0, 5), initial=2, safe=0),
        Signal("leak", "disturbance", "L/s", (0, 2), initial=0),
    )
    sample_time = 5

    def initial_state(self):
        return [1.0]

    def derivatives(self, time, state, inputs):
        outflow = self.parameters.outlet * math.sqrt(max(state[0], 0)) + inputs["leak"]
        return [(inputs["pump"] - outflow) / self.parameters.area]

    def outputs(self, state):
        return {"level": state[0]}
