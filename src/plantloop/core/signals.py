"""The named values that pass between a plant and its controllers."""

import math
import re
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, get_args

Kind = Literal["measurement", "actuator", "setpoint", "disturbance"]

# Tags become NodeIds, CSV headers and SQL columns, so they hold nothing that needs escaping.
TAG_PATTERN = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")


class BadQuality(StrEnum):
    """The reason that a measurement is Bad. A plant reports one of these in place of a number."""

    SENSOR_FAILURE = "sensor_failure"
    NO_COMMUNICATION = "no_communication"
    NOT_WIRED = "not_wired"
    NOT_SAMPLED = "not_sampled"


@dataclass(frozen=True)
class Signal:
    """One tag of a plant.

    Attributes:
        tag: A letter, then up to 63 letters, digits or underscores.
        kind: ``measurement``, ``actuator`` or ``disturbance``. A scenario adds set points.
        unit: The unit of every number below, such as ``degC``.
        range: ``(low, high)``, which may be infinite. It limits every write; a measurement is
            never clipped to it.
        initial: An actuator's or disturbance's value at the start of a batch.
        safe: An actuator's value after a trip, or once its controller is lost.
        noise: Standard deviation of a simulated sensor's Gaussian noise.
        resolution: The step to which a simulated sensor rounds; 0 for none.
        delay: Seconds by which a measurement is late. OdeModel delays it, and any other plant
            must itself. The record delays its set point alike, to compare like with like.
    """

    tag: str
    kind: Kind
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    initial: float = math.nan
    safe: float = math.nan
    noise: float = 0.0
    resolution: float = 0.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        if not TAG_PATTERN.fullmatch(self.tag):
            raise ValueError(
                f"{self.tag!r} is not a valid tag: use a letter, "
                "then up to 63 letters, digits or underscores"
            )
        if self.kind not in get_args(Kind):
            raise ValueError(f"{self.tag}: the kind must be one of {', '.join(get_args(Kind))}")
        if not self.range[0] < self.range[1]:
            raise ValueError(f"{self.tag}: the range must be (low, high), with low below high")
        if not 0 <= self.delay < math.inf:
            raise ValueError(f"{self.tag}: the delay must be finite and not negative")
        if self.kind in ("actuator", "disturbance") and not self.admits(self.initial):
            raise ValueError(f"{self.tag}: needs an initial value within {self.range_text}")
        if self.kind == "actuator" and not self.admits(self.safe):
            raise ValueError(f"{self.tag}: needs a safe value within {self.range_text}")

    @property
    def range_text(self) -> str:
        return f"{self.range[0]:g} to {self.range[1]:g} {self.unit}".rstrip()

    def admits(self, value: float) -> bool:
        """Whether the value is finite and within the range."""
        return math.isfinite(value) and self.range[0] <= value <= self.range[1]

    def clip(self, value: float) -> float:
        return float(min(max(value, self.range[0]), self.range[1]))
