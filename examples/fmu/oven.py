"""The source of an FMU: ``pip install pythonfmu``, then ``pythonfmu build -f oven.py``."""

import math

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Oven(Fmi2Slave):
    """An oven that loses 2 W/K to the room."""

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.power = 0.0
        self.room = 20.0
        self.T = 20.0
        self.capacity = 500.0
        self.register_variable(Real("power", causality=Fmi2Causality.input))
        self.register_variable(Real("room", causality=Fmi2Causality.input))
        self.register_variable(Real("T", causality=Fmi2Causality.output))
        self.register_variable(
            Real("capacity", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
        )

    def do_step(self, current_time, step_size):
        settled = self.room + self.power / 2
        self.T = settled + (self.T - settled) * math.exp(-2 * step_size / self.capacity)
        return True
