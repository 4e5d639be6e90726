"""Output rounding by a driver: its detection, and the carry of the remainder."""

import math
from collections.abc import Iterable, Mapping, Sequence

from plantloop.core.signals import Signal

# Rounding to the nearest step is off by half of one. The rest allows for uneven steps.
_MAX_SHARE_OF_STEP = 0.75
# An output that differs from the request for no more samples than this has only missed answers.
_MAX_DROPPED_ANSWERS = 10


class OutputRounding:
    """Compares one output's requested and applied values, to tell rounding from an override.

    A relay or a coarse integer rounds a small move away. A law that adds each move to the applied
    value then stalls with an error, unless it keeps the remainder. The output's step is not
    known, but it cannot be more than the smallest change that has been applied. And an output
    that has taken a value of many digits exactly has no steps.

    Attributes:
        requested: The value that the law last asked for. The law sets it.
    """

    def __init__(self, output_range: tuple[float, float]) -> None:
        self._range = output_range
        self.start()

    def start(self) -> None:
        """Forget the past, as the plant may be another."""
        self.requested = math.nan
        self._applied = math.nan
        self._step = self._range[1] - self._range[0]

    def unrounded(self, applied: float) -> float:
        """Return the request if the applied value is its rounding, or else the applied value."""
        last = self._applied
        self._applied = applied
        if math.isnan(self.requested):
            self._is_own = False
            return applied
        if applied != last and self._step:
            if applied == self.requested and self._has_many_digits(applied):
                self._step = 0.0
            elif self._is_own:  # a value from before the law's time need not be one of the steps
                self._step = min(self._step, abs(applied - last))
        self._is_own = True
        is_rounded = abs(self.requested - applied) <= _MAX_SHARE_OF_STEP * self._step
        return self.requested if is_rounded else applied

    def _has_many_digits(self, value: float) -> bool:
        is_short = math.isclose(value, float(f"{value:.6g}"), rel_tol=1e-12)
        return not is_short and value not in self._range


class RoundingCarry:
    """Adds what rounding took from a law's last outputs to its next, within their limits.

    A coarse output then alternates between two steps, and its mean is what the law wants.
    """

    def __init__(self, outputs: Sequence[Signal], limits: Iterable[Iterable[float]]) -> None:
        self._roundings = {signal.tag: OutputRounding(signal.range) for signal in outputs}
        self._limits = dict(zip(self._roundings, map(tuple, limits), strict=True))
        self._differing_samples = dict.fromkeys(self._roundings, 0)

    def start(self) -> None:
        """Forget the past, as the plant may be another."""
        for tag, rounding in self._roundings.items():
            rounding.start()
            self._differing_samples[tag] = 0

    def outputs(self, wanted: Iterable[float], applied: Mapping[str, float]) -> dict[str, float]:
        """Return the value to ask for by tag, given the wanted ones in the outputs' order."""
        for value, (tag, rounding) in zip(wanted, self._roundings.items(), strict=True):
            low, high = self._limits[tag]
            remainder = rounding.unrounded(applied[tag]) - applied[tag]
            self._differing_samples[tag] = self._differing_samples[tag] + 1 if remainder else 0
            if self._differing_samples[tag] <= _MAX_DROPPED_ANSWERS:
                remainder = 0.0
            rounding.requested = min(max(value + remainder, low), high)
        return {tag: rounding.requested for tag, rounding in self._roundings.items()}
