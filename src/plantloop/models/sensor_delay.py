"""A measurement's dead time."""

import math
from collections import deque

from plantloop.core.setpoint_profile import TIME_TOLERANCE
from plantloop.core.signals import BadQuality


class SensorDelay:
    """Shows a value as it was ``delay`` seconds ago, and the first value until then.

    Attributes:
        newest: The time of the last value recorded, s.
    """

    def __init__(self, delay: float) -> None:
        self.newest = -math.inf
        self._delay = delay
        self._past: deque[tuple[float, float | BadQuality]] = deque()

    def record(self, time: float, value: float | BadQuality) -> None:
        """Take the value at a time, in place of an earlier one for the same time."""
        past = self._past
        if time == self.newest:
            past.pop()
        past.append((time, value))
        self.newest = time
        while len(past) > 1 and past[1][0] <= time - self._delay + TIME_TOLERANCE:
            past.popleft()

    def reading(self) -> float | BadQuality:
        """Return what the sensor shows at the newest time, interpolated between two values."""
        start, first = self._past[0]
        since = self.newest - self._delay - start
        if since <= TIME_TOLERANCE or isinstance(first, BadQuality):
            return first
        end, second = self._past[1]
        if isinstance(second, BadQuality):
            return second
        return first + (second - first) * since / (end - start)
