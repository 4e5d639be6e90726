"""A plant that is not an ODE: it moves by whole samples, and has a dead time."""

import math
from collections import deque

from plantloop import Plant, Signal


class BeltDryer(Plant):
    """A first-order lag of 40 s, seen at the end of a belt that takes 30 s."""

    signals = (
        Signal("moisture", "measurement", "%", (0, 30)),
        Signal("steam", "actuator", "%", (0, 100), initial=50, safe=0),
    )
    sample_time = 5

    def reset(self, batch):
        self.in_dryer = self.at_end = 12.0
        self.belt = deque()

    def apply(self, inputs):
        self.steam = inputs["steam"]

    def measure(self):
        return {"moisture": self.at_end}

    def advance(self, seconds):
        settled = 22 - 0.2 * self.steam
        self.in_dryer = settled + (self.in_dryer - settled) * math.exp(-seconds / 40)
        self.belt.append(self.in_dryer)
        if len(self.belt) > round(30 / seconds):
            self.at_end = self.belt.popleft()
