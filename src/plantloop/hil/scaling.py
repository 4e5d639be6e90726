"""The straight line between a device's levels and a tag's values.

A *level* is what the device deals in, such as milliamperes or raw counts. A *value* is in the
tag's unit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from plantloop.errors import ScenarioError
from plantloop.plant_server.signals import Signal

Pair = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Scaled:
    """A tag and its scale.

    Attributes:
        levels: Two levels, rising. An output never leaves them.
        values: The tag's values at those levels.
    """

    signal: Signal
    levels: Pair
    values: Pair

    @property
    def tag(self) -> str:
        return self.signal.tag

    @property
    def is_output(self) -> bool:
        return self.signal.kind == "actuator"

    @property
    def safe_level(self) -> float:
        return self.level_of(self.signal.safe)

    def value_of(self, level: float) -> float:
        return _along(level, self.levels, self.values)

    def level_of(self, value: float) -> float:
        """Return the level to write for a value, clamped: a refused write may still act."""
        if math.isnan(value):
            raise ValueError(f"{self.tag}: NaN cannot be written")
        return min(max(_along(value, self.values, self.levels), self.levels[0]), self.levels[1])

    def produces(self, value: float) -> bool:
        return min(self.values) <= value <= max(self.values)

    def value_text(self, value: float) -> str:
        return f"{value:.6g} {self.signal.unit}".rstrip()

    def disbelief(
        self, level: float, plausible: Sequence[float] | None, ends: Sequence[float] = ()
    ) -> str:
        """Return why a measured level cannot be true, or "". ``ends`` are its number type's."""
        value = self.value_of(level)
        if not math.isfinite(value):
            return "not a finite number"
        if level in ends and not self.signal.admits(value):
            return f"{level:.10g} is the end of its number type, a common mark of a broken sensor"
        low, high = plausible or (-math.inf, math.inf)
        if not low <= value <= high:
            return f"{self.value_text(value)} is outside plausible = [{low:g}, {high:g}]"
        return ""

    def check_safe_value(self, key: str) -> None:
        """Raise ScenarioError if the scale does not reach an actuator's safe value."""
        if not self.produces(self.signal.safe):
            low, high = sorted(self.values)
            raise ScenarioError(
                f"cannot produce the safe value, {self.value_text(self.signal.safe)}: "
                f"it spans {low:.10g} to {high:.10g}",
                key,
            )


def read_values(given: Sequence[float] | None, signal: Signal, key: str) -> Pair:
    """Return the ``value`` of the table at ``key``, by default the ends of the tag's range."""
    first, second = given or signal.range
    if not math.isfinite(second - first):
        raise ScenarioError(f"is needed, as {signal.tag} has no finite range", f"{key}.value")
    if first == second:
        raise ScenarioError("must be two different values", f"{key}.value")
    return first, second


def _along(x: float, source: Pair, target: Pair) -> float:
    if source == target:
        return x
    return target[0] + (x - source[0]) / (source[1] - source[0]) * (target[1] - target[0])
