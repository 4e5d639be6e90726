"""The terminals of an emulated module, and what is wired to them."""

import math
from dataclasses import dataclass

from plantloop.core.signals import Signal
from plantloop.hil.rig_schema import ChannelTable
from plantloop.hil.virtual_rig.profiles import REGISTER_TYPES, EmulatedRange

AMBIENT = 25.0
"""The temperature of a module's terminals, degC."""


@dataclass(frozen=True)
class EmulatedWire:
    """A transmitter or a drive: a straight line between a tag's value and a signal level."""

    signal: Signal
    table: ChannelTable
    levels: tuple[float, ...] = (0, 1)
    values: tuple[float, ...] = (0, 1)

    def level(self, value: float) -> float:
        return _along(value, self.values, self.levels)

    def value(self, level: float) -> float:
        """Return what the actuator does at this level; it cannot leave its own range."""
        return self.signal.clip(_along(level, self.levels, self.values))


def _along(x: float, xs: tuple[float, ...], ys: tuple[float, ...]) -> float:
    return ys[0] + (x - xs[0]) / (xs[1] - xs[0]) * (ys[1] - ys[0])


@dataclass
class EmulatedChannel:
    """The base of inputs and outputs.

    Attributes:
        stored_range: The range that the module has stored.
        wrong_range: The range that a fault has put in its place.
        level: The last conversion, or the signal at the output, in the range's unit.
    """

    stored_range: EmulatedRange
    wire: EmulatedWire | None = None
    wrong_range: EmulatedRange | None = None
    level: float = 0.0

    @property
    def range(self) -> EmulatedRange:
        return self.wrong_range or self.stored_range

    @property
    def is_register(self) -> bool:
        """Whether its levels are a register's raw numbers."""
        return self.range.name in REGISTER_TYPES


@dataclass
class EmulatedInput(EmulatedChannel):
    """An input. Its level is infinite beyond the range, and NaN for the open-wire marker."""

    enabled: bool = True
    is_open: bool = False

    @property
    def shows_open_wire(self) -> bool:
        return self.enabled and self.is_open and (self.range.is_thermocouple or self.range.low > 0)

    def convert(self, value: float, open_wire: str) -> None:
        """Take a new reading of the tag's value, which is NaN where the sensor is broken."""
        self.is_open = math.isnan(value)
        if self.wire is not None and not self.is_open:
            self.level = value if math.isinf(value) else self.wire.level(value)
        elif self.range.is_thermocouple or self.is_register:
            readings = {"marker": math.nan, "high": math.inf, "low": -math.inf, "ambient": AMBIENT}
            self.level = readings.get(open_wire, self.level)
        else:
            self.level = 0.0


@dataclass
class EmulatedOutput(EmulatedChannel):
    """An output, with the levels that the module stores for it.

    Attributes:
        steps: The steps of its converter across the range; 0 for a register, which needs none.
    """

    steps: int = 0
    commanded: float = 0.0
    safe: float = 0.0
    power_on: float = 0.0

    @property
    def target(self) -> float:
        """The nearest level to the commanded one that the converter can give."""
        if self.steps:
            steps = round(self.range.fraction(self.commanded) * self.steps)
            return self.range.level(steps / self.steps)
        return self.commanded if self.range.name == "float32" else round(self.commanded)

    def jump(self, level: float) -> None:
        self.commanded = self.range.clip(level)
        self.level = self.target

    def slew(self, code: int, seconds: float) -> None:
        """Move towards the target. Code 1 is 0.0625 V/s or 0.125 mA/s, and each step doubles it."""
        reach = (0.125 if self.range.name.endswith("mA") else 0.0625) * 2 ** (code - 1) * seconds
        self.level = min(max(self.target, self.level - reach), self.level + reach)
