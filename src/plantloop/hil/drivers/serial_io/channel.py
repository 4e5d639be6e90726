"""One wired tag: its scaling, and the rules that tell a reading from a fault.

A *level* is what the module deals in: degrees, volts or milliamperes on a channel with a range,
and the register's number on one without. A *value* is in the tag's unit.
"""

import builtins
import math
from dataclasses import dataclass
from typing import NamedTuple

from plantloop.hil.drivers.serial_io.profiles import SignalRange
from plantloop.hil.rig_schema import ChannelTable
from plantloop.hil.scaling import ScaledTag

LOOP_LIMITS = (3.6, 21.0)
"""mA. A 4-20 mA transmitter signals a failure at or beyond these (NAMUR NE 43)."""
CONVERSION_SECONDS = 0.8
"""An eight-channel module renews a reading this often, so its readings move in steps."""

_OVER_RANGE = 0.05
_OUTPUT_COUNTS = 4095
_ASCII_STEP = 0.001


class RegisterType(NamedTuple):
    """The layout of a number in Modbus registers. ``code`` is that of the ``struct`` module."""

    code: str
    words: int
    low: float
    high: float


NUMBER_TYPES = {
    "int16": RegisterType("h", 1, -(2**15), 2**15 - 1),
    "uint16": RegisterType("H", 1, 0, 2**16 - 1),
    "int32": RegisterType("i", 2, -(2**31), 2**31 - 1),
    "uint32": RegisterType("I", 2, 0, 2**32 - 1),
    "float32": RegisterType("f", 2, -3.4e38, 3.4e38),
}

Reading = float | str
"""A number, or the reason why there is none."""


@dataclass(frozen=True, eq=False)
class IoChannel(ScaledTag):
    """A tag and where it is wired.

    Attributes:
        number: The channel, or on the generic profile the register.
        speaks_ascii: Whether levels go to the module as decimals, not as counts.
    """

    table: ChannelTable
    number: int
    range: SignalRange | None
    speaks_ascii: bool

    @property
    def number_type(self) -> RegisterType:
        """The layout of its number on Modbus."""
        return NUMBER_TYPES[self.table.type]

    @property
    def registers(self) -> builtins.range:
        """The addresses of its Modbus registers."""
        return range(self.number, self.number + self.number_type.words)

    @property
    def register_table(self) -> str:
        """The Modbus table of its registers: ``holding`` or ``input``."""
        return self.table.table or ("holding" if self.is_output else "input")

    @property
    def resolution(self) -> tuple[float, float]:
        """The step between the levels that can be sent, and one of those levels."""
        if self.range is None:
            return (0.0 if self.table.type == "float32" else 1.0), 0.0
        if self.speaks_ascii:
            return _ASCII_STEP, 0.0
        return (self.range.high - self.range.low) / _OUTPUT_COUNTS, self.range.low

    def sent_level(self, level: float) -> float:
        """Return the level as it goes to the module."""
        return self.rounded(level, *self.resolution)

    def agrees(self, read_back: float, level: float) -> bool:
        """Whether an output that reads back like this holds the level."""
        sent = self.sent_level(level)
        is_safe = sent == self.sent_level(self.safe_level)
        if self.range is not None:
            count = (self.range.high - self.range.low) / _OUTPUT_COUNTS
            return abs(read_back - sent) <= self.read_back_tolerance(count, is_safe) + _ASCII_STEP
        if self.table.type == "float32":
            return math.isclose(read_back, sent, rel_tol=1e-6, abs_tol=1e-30)
        return abs(read_back - sent) <= self.read_back_tolerance(1.0, is_safe)

    def level_text(self, level: float) -> str:
        """Format a level with the range's unit."""
        return f"{level:.6g} {self.range.unit}" if self.range else f"{level:.10g}"

    def output_text(self, level: float) -> str:
        """Format an output's level together with the tag's value."""
        return f"{self.level_text(level)} ({self.value_text(self.value_of(level))})"

    def evaluate(self, level: Reading) -> Reading:
        """Return a measurement's value, or the reason why it is Bad."""
        if isinstance(level, str):
            return level
        if self.range is not None and (problem := self._signal_problem(level, self.range)):
            return f"{self.level_text(level)} {problem}"
        ends = () if self.range else (self.number_type.low, self.number_type.high)
        return self.reading_problem(level, self.table.plausible, ends) or self.value_of(level)

    def evaluate_change(self, value: float, earlier: float, seconds: float) -> Reading:
        """Return the value, or why it is Bad: ``earlier`` is the last Good one, ``seconds`` ago.

        The seconds are simulated ones, as in ``max_rate``.
        """
        rate = self.table.max_rate
        if rate is not None and abs(value - earlier) > rate * (seconds + CONVERSION_SECONDS):
            return f"the jump from {earlier:.6g} to {self.value_text(value)} exceeds max_rate"
        return value

    def _signal_problem(self, level: float, span: SignalRange) -> str | None:
        if span.name == "4-20mA" or (span.unit == "mA" and self.levels == (4, 20)):
            inside = LOOP_LIMITS[0] < level < LOOP_LIMITS[1]
            return None if inside else "means a broken loop or a failed transmitter"
        if span.is_thermocouple:
            # Without open-wire detection, a broken thermocouple may drift to the top and stay.
            inside = span.low <= level < span.high
        else:
            inside = abs(level) <= span.high * (1 + _OVER_RANGE)
        return None if inside else f"is outside the range {span.name}"
