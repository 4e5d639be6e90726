"""Simulated sensors: seeded Gaussian noise, then rounding."""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from plantloop.core.signals import Signal


class SimulatedSensor:
    """The sensor of one measurement in one batch.

    Each tag and batch has a random stream of its own, and every sample draws from it once. So
    another sensor, or a Bad period of this one, does not change the noise on any reading.
    """

    def __init__(self, signal: Signal, seed: int, batch: int) -> None:
        self._noise = signal.noise
        self._resolution = signal.resolution
        self._draws = _draws(np.random.default_rng([seed, batch, zlib.crc32(signal.tag.encode())]))

    def read(self, value: float) -> float:
        """Return the reading of a true value."""
        if self._noise:
            value += self._noise * next(self._draws)
        if self._resolution and math.isfinite(steps := value / self._resolution):
            # Fifteen digits turn 63.690000000000005 back into the 63.69 that a display shows.
            value = float(f"{round(steps) * self._resolution:.15g}")
        return value


def _draws(random: np.random.Generator) -> Iterator[float]:
    """Yield the numbers that single draws would give, at a fraction of their cost."""
    while True:
        yield from random.standard_normal(64).tolist()
