"""A set point as a function of the time in a batch."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise

Points = tuple[tuple[float, float], ...]

TIME_TOLERANCE = 1e-9
"""Seconds by which k·Ts may fall short of a time through rounding and still have reached it."""


class SetpointProfile:
    """Points ``(time in s, value)`` joined by lines, and level before and after them.

    Two points at one time make a step; the second holds from that time on.
    """

    def __init__(self, points: Iterable[Sequence[float]]) -> None:
        self.points: Points = tuple((float(time), float(value)) for time, value in points)
        self._times = [time for time, _ in self.points]
        if not self.points:
            raise ValueError("a profile needs at least one point")
        if not all(math.isfinite(number) for point in self.points for number in point):
            raise ValueError("a profile's times and values must be finite")
        if self._times[0] < 0:
            raise ValueError(f"a profile's times must not be negative, but one is {self._times[0]}")
        for earlier, later in pairwise(self._times):
            if later < earlier:
                raise ValueError(f"a profile's times must rise, but {later:g} follows {earlier:g}")

    def at(self, time: float) -> float:
        passed = bisect_right(self._times, time + TIME_TOLERANCE)
        if passed == 0:
            return self.points[0][1]
        if passed == len(self.points):
            return self.points[-1][1]
        (start, first), (end, second) = self.points[passed - 1 : passed + 1]
        return first + (second - first) * max(0.0, time - start) / (end - start)
