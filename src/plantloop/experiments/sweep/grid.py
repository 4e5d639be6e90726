"""The cases of a sweep, in order."""

import math
from collections.abc import Sequence
from typing import Any

from plantloop.core.errors import InputError
from plantloop.experiments.sweep.axes import MAX_CASES, Distribution, SweepAxis, parse_vary


class SweepGrid:
    """Every combination of the axes' values, times the draws. Cases count from 1.

    The first axis changes slowest and the draw fastest. Each point of the grid gets the same
    draws, so that points differ by their own values alone.

    Raises:
        InputError: An option is wrong, or there are too many cases.
    """

    def __init__(self, options: Sequence[str], draws: int | None = None, seed: int = 0) -> None:
        varied = [parse_vary(text) for text in options]
        self.keys = [each.key for each in varied]
        self.axes = [each for each in varied if isinstance(each, SweepAxis)]
        self.distributions = [each for each in varied if isinstance(each, Distribution)]
        self.draws = draws or 1
        self._seed = seed
        if not varied:
            raise InputError("name what to vary, as in --vary plant.seed=1..10")
        for index, key in enumerate(self.keys):
            if any(f"{key}.".startswith(f"{other}.") for other in self.keys[index + 1 :]):
                raise InputError(f"--vary sets {key} twice")
        if self.distributions and draws is None:
            raise InputError(f"{self.distributions[0].key} is drawn at random; add --draws N")
        if draws is not None and not self.distributions:
            advice = "as in --vary 'KEY=uniform(1,2)'; for seeds, use --vary plant.seed=1..N"
            raise InputError(f"--draws needs a distribution, {advice}")
        if draws is not None and draws < 1:
            raise InputError(f"--draws must be at least 1, not {draws}")
        self.size = math.prod(len(axis.values) for axis in self.axes) * self.draws
        if self.size > MAX_CASES:
            raise InputError(f"that is {self.size:,} cases; the limit is {MAX_CASES:,}")

    @property
    def cases(self) -> range:
        return range(1, self.size + 1)

    def draw_of(self, case: int) -> int:
        """Return the number of a case's draw, counted from 1."""
        return (case - 1) % self.draws + 1

    def values(self, case: int) -> dict[str, Any]:
        """Return a case's value of each key, in the order of the options."""
        draw = self.draw_of(case)
        values = {each.key: each.draw(self._seed, draw) for each in self.distributions}
        point = (case - 1) // self.draws
        for axis in reversed(self.axes):
            point, position = divmod(point, len(axis.values))
            values[axis.key] = axis.values[position]
        return {key: values[key] for key in self.keys}

    def spread(self, count: int) -> list[int]:
        """Return at most so many cases from the first to the last."""
        if self.size <= count:
            return list(self.cases)
        return [1 + round(index * (self.size - 1) / (count - 1)) for index in range(count)]
