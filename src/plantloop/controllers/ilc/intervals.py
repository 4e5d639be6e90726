"""A batch cut into intervals, each with one value of the profile."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

from plantloop.core.setpoint_profile import TIME_TOLERANCE


class BatchIntervals:
    """Intervals that are as equal as whole samples allow.

    Attributes:
        edges: Seconds into the batch, from 0 to its end; one more than there are intervals.

    Raises:
        ValueError: There are more intervals than samples.
    """

    def __init__(self, count: int, duration: float, sample_time: float) -> None:
        # A law that runs on every Nth sample may have a last move that is cut short.
        moves = math.ceil(duration / sample_time - TIME_TOLERANCE)
        if count > moves:
            raise ValueError(f"must be at most {moves}, the law's samples in a batch")
        starts = [round(moves * index / count) * sample_time for index in range(count)]
        self.edges = [*starts, duration]

    def __len__(self) -> int:
        return len(self.edges) - 1

    def passed(self, time: float) -> int:
        """Return the number of intervals ended by this time, which is the index of the next."""
        return bisect_right(self.edges, time + TIME_TOLERANCE) - 1

    def staircase(self, values: Sequence[float]) -> list[tuple[float, float]]:
        """Return the ``(time, value)`` points of a profile that holds each value in turn."""
        spans = zip(pairwise(self.edges), values, strict=True)
        return [(time, value) for span, value in spans for time in span]
