"""A heated water bath with a probe and a heater. It uses nothing of plantloop."""

import math
import random
import time

FULL_POWER = 500.0
ROOM = 25.0

_HEATING = 0.8  # K/s at full power
_COOLING_SECONDS = 1000.0


class Bath:
    """The process. Times are seconds of the monotonic clock.

    Attributes:
        history: Each change of the power at the heater's terminals, as (time, W).
        probe: Gives the sensor's reading, degC. A fault replaces it.
        is_stuck: Whether the heater keeps its power, whatever it is told.
    """

    def __init__(self, seed: int) -> None:
        self.history = [(time.monotonic(), 0.0)]
        self.is_stuck = False
        self.probe = lambda: self.temperature + noise.uniform(-0.2, 0.2)
        self._state = (time.monotonic(), 50.0)
        noise = random.Random(seed)

    @property
    def power(self) -> float:
        """The heater's power, W."""
        return self.history[-1][1]

    @property
    def temperature(self) -> float:
        """The water's temperature, degC."""
        since, start = self._state
        final = ROOM + _HEATING * _COOLING_SECONDS * self.power / FULL_POWER
        return final + (start - final) * math.exp((since - time.monotonic()) / _COOLING_SECONDS)

    def set_temperature(self, value: float) -> None:
        """Change the water's temperature at once."""
        self._state = (time.monotonic(), value)

    def set_power(self, watts: float, at: float | None = None) -> None:
        """Drive the heater's terminals, now or since a time that has just passed."""
        if watts != self.power and not self.is_stuck:
            self.set_temperature(self.temperature)
            self.history.append((at or time.monotonic(), watts))

    def reached(self, watts: float, before: float) -> float | None:
        """Return the start of the last stretch at this power or more that began before a time."""
        start = None
        was_there = False
        for at, power in self.history:
            if power >= watts and not was_there and at < before:
                start = at
            was_there = power >= watts
        return start

    def went_off(self, after: float) -> float | None:
        """Return when the heater first went off after a time."""
        return next((at for at, power in self.history if at >= after and power == 0), None)
