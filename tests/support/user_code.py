"""Plants and laws as a user writes them. Scenarios name them as ``<this file>:Class``."""

import ctypes
import time

from plantloop import Law, OdeModel, Settings, Signal, Wiring


class TankParameters(Settings):
    growth: float = 0.0


class Tank(OdeModel):
    """Two lags in a row, with noisy sensors."""

    Parameters = TankParameters
    signals = (
        Signal("jacket", "measurement", "K", (0, 100), noise=0.05),
        Signal("content", "measurement", "K", (0, 100), noise=0.05),
        Signal("heater", "actuator", "%", (0, 100), initial=20, safe=0),
    )
    sample_time = 1.0
    noisy = True

    def initial_state(self):
        return [20.0, 20.0]

    def derivatives(self, time, state, inputs):
        jacket, content = state
        runaway = self.parameters.growth * content * content
        return [(inputs["heater"] - jacket) / 3, (jacket - content) / 10 + runaway]

    def outputs(self, state):
        return {"jacket": state[0], "content": state[1]}


class MisbehavingSettings(Settings):
    actuator: str = "reboiler_duty"
    value: float = 400
    at: int = 5
    how: str = "raise"


class Misbehaving(Law):
    """Holds a value, and at one sample raises, hangs, or computes for long."""

    Settings = MisbehavingSettings

    @classmethod
    def wiring(cls, settings):
        return Wiring(writes=[settings.actuator])

    def start(self, sample):
        self.done = False

    def step(self, sample):
        if sample.index >= self.settings.at and not self.done:
            self.done = True
            if self.settings.how == "raise":
                raise ZeroDivisionError("as planned")
            if self.settings.how == "hang":
                time.sleep(3600)
            if self.settings.how == "compute":
                # Keeps the interpreter lock, as a solver in C does. asyncua's default would give
                # up on the link after two seconds.
                ctypes.PyDLL(None).usleep(3_000_000)
        return {self.settings.actuator: self.settings.value}


class Learner(Law):
    """Heats by one percent more in each batch, for as long as it remembers."""

    lessons = 0

    @classmethod
    def wiring(cls, settings):
        return Wiring(writes=["heater"])

    def step(self, sample):
        return {"heater": 30 + self.lessons}

    def end_batch(self, sample, complete):
        self.lessons += complete

    def export_memory(self):
        return {"lessons": self.lessons}

    def import_memory(self, memory):
        if not isinstance(memory["lessons"], int):
            raise ValueError("lessons must be a whole number")
        self.lessons = memory["lessons"]
