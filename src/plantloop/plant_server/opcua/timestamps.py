"""The source timestamp of each sample, which live values and history share."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


class Timestamps:
    """Gives each reading of the plant a time of day, in microseconds since 1970, UTC.

    History is ordered by these, so they always rise. If the computer's clock is set back, they
    go on at half speed until it has caught up.

    Attributes:
        time_of_day: The reading of the computer's clock when the newest timestamp was given.

    Args:
        readings_taken: Returns the number of times that the plant has been measured.
        last: The newest timestamp of an earlier server of this run.
        wall_clock: In nanoseconds since 1970.
    """

    def __init__(
        self,
        readings_taken: Callable[[], int],
        last: int = 0,
        wall_clock: Callable[[], int] = time.time_ns,
    ) -> None:
        self.time_of_day = last
        self._readings_taken = readings_taken
        self._wall_clock = wall_clock
        self._reading = -1
        self._stamp = last
        self._stamped_at = time.perf_counter_ns()

    def __call__(self) -> int:
        """Return the timestamp of the newest reading, which is assigned at the first call."""
        if (reading := self._readings_taken()) != self._reading:
            now = time.perf_counter_ns()
            earliest = self._stamp + max(1, (now - self._stamped_at) // 2000)
            self.time_of_day = self._wall_clock() // 1000
            self._stamp = max(self.time_of_day, earliest)
            self._reading = reading
            self._stamped_at = now
        return self._stamp


def to_datetime(stamp: int) -> datetime:
    """Return a timestamp as asyncua takes it."""
    return _EPOCH + stamp * _MICROSECOND


def from_datetime(moment: datetime) -> int:
    """Return the timestamp of a time that asyncua has decoded."""
    return (moment - _EPOCH) // _MICROSECOND
