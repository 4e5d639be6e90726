"""The model and the law of the campaign's scenarios. A file beside this one makes either fail."""

import ctypes
import math
import os
import time
from pathlib import Path

from plantloop import Law, Plant, Signal, Wiring


def _fails(part: str, how: str) -> bool:
    return Path(__file__).with_name(f"{part} {how}").exists()


def _fail_if_asked(part: str) -> None:
    if _fails(part, "raises"):
        raise ArithmeticError("an injected fault")
    if _fails(part, "hangs"):
        time.sleep(600)
    if _fails(part, "hangs in C"):
        ctypes.PyDLL(None).sleep(600)  # keeps the interpreter's lock
    if _fails(part, "aborts"):
        os.abort()


class Twin(Plant):
    """A rough model of the bath."""

    signals = (
        Signal("temperature", "measurement", "degC", (0, 150)),
        Signal("heater", "actuator", "W", (0, 500), initial=0, safe=0),
    )

    def reset(self, batch):
        self.temperature = 50.0
        self.heater = 0.0

    def apply(self, inputs):
        self.heater = inputs.get("heater", self.heater)

    def advance(self, seconds):
        _fail_if_asked("twin")
        self.temperature += seconds * self.heater / 700

    def measure(self):
        return {"temperature": self.temperature}


class Sawtooth(Law):
    """Heats with 300 to 450 W, and moves at every sample, so that its work shows at the heater."""

    wiring = Wiring(measurements=["temperature"], writes=["heater"])

    def step(self, sample):
        _fail_if_asked("law")
        if _fails("law", "prints"):
            print("." * 100_000)
        if _fails("law", "gives NaN"):
            return {"heater": math.nan}
        return {"heater": 300 + (sample.applied["heater"] + 35) % 150}
