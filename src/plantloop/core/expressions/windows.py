"""Statistics over the last so many samples, at a cost that does not grow with their number."""

import math
from collections import deque
from typing import NamedTuple

MAX_SAMPLES = 1_000_000
STATISTICS = ("mean", "span", "rate")

# Every float is a whole multiple of 2**-1074.
_FRACTION_BITS = 1074


class WindowKey(NamedTuple):
    """A statistic of one name over ``seconds``, which hold ``periods`` whole sample periods."""

    statistic: str
    name: str
    seconds: float
    periods: int

    @property
    def label(self) -> str:
        """Its name among an expression's values, and in messages."""
        return f"{self.statistic}({self.name}, {self.seconds:.15g})"


class SampleWindow:
    """The samples from ``periods`` before the newest up to the newest. Bad ones are left out.

    Attributes:
        value: The statistic. It is NaN while the newest sample is Bad, or is the only Good one,
            and otherwise None until the window has filled.
    """

    def __init__(self, key: WindowKey, sample_time: float) -> None:
        self.value: float | None = None
        self._periods = key.periods
        self._samples: deque[float] = deque()
        self._index = -1
        self._statistic = _Span() if key.statistic == "span" else _Line(key.statistic, sample_time)

    def add(self, value: float) -> None:
        """Take the next sample, NaN if it is Bad."""
        self._index += 1
        statistic = self._statistic
        self._samples.append(value)
        if self._index > self._periods and not math.isnan(oldest := self._samples.popleft()):
            statistic.remove(self._index - self._periods - 1, oldest)
        if math.isnan(value):
            self.value = math.nan
            return
        statistic.add(self._index, value)
        if self._index < self._periods:
            self.value = None
        else:
            self.value = statistic.value() if statistic.count > 1 else math.nan


class _Span:
    """The highest value less the lowest. Each queue keeps the samples that may yet be extreme."""

    def __init__(self) -> None:
        self.count = 0
        self._highs: deque[float] = deque()
        self._lows: deque[float] = deque()

    def add(self, _: int, value: float) -> None:
        self.count += 1
        while self._highs and self._highs[-1] < value:
            self._highs.pop()
        while self._lows and self._lows[-1] > value:
            self._lows.pop()
        self._highs.append(value)
        self._lows.append(value)

    def remove(self, _: int, value: float) -> None:
        self.count -= 1
        for queue in (self._highs, self._lows):
            if queue[0] == value:
                queue.popleft()

    def value(self) -> float:
        span = self._highs[0] - self._lows[0]
        return span if math.isfinite(span) else math.nan


class _Line:
    """The mean, or the slope per second, of the least-squares line through the samples (k, y).

    The sums are exact integers. In floats, a spike would leave its rounding error in them for ever,
    and a steady signal would have a slope other than 0.
    """

    def __init__(self, statistic: str, sample_time: float) -> None:
        self.count = 0
        self._is_mean = statistic == "mean"
        self._sample_time = sample_time
        self._k = self._kk = self._y = self._ky = 0

    def add(self, index: int, value: float, sign: int = 1) -> None:
        numerator, denominator = value.as_integer_ratio()
        y = sign * numerator << (_FRACTION_BITS + 1 - denominator.bit_length())
        self.count += sign
        self._y += y
        if not self._is_mean:
            self._k += sign * index
            self._kk += sign * index * index
            self._ky += index * y

    def remove(self, index: int, value: float) -> None:
        self.add(index, value, -1)

    def value(self) -> float:
        count = self.count
        if self._is_mean:
            return self._y / (count << _FRACTION_BITS)
        spread = (count * self._kk - self._k * self._k) << _FRACTION_BITS
        try:
            slope = (count * self._ky - self._k * self._y) / spread / self._sample_time
        except OverflowError:
            return math.nan
        return slope if math.isfinite(slope) else math.nan
