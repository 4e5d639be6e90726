"""The number types that a node may have, and how a level becomes one of them."""

import math
import struct
import sys
from typing import NamedTuple

from plantloop.hil.drivers.plc.points import PlcPoint

_OUTPUT_COUNTS = 4095


class NodeNumberType(NamedTuple):
    """One of the standard's built-in types.

    Attributes:
        last_count: The highest number up to which it holds every whole number.
    """

    name: str
    low: float
    high: float
    last_count: int

    @property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers only."""
        return self.name not in ("Float", "Double")

    @property
    def step(self) -> float:
        """The distance between two of its numbers; 0 where rounding is negligible."""
        return 1.0 if self.is_whole else 0.0

    def encode(self, level: float) -> float:
        """Return the nearest number of this type.

        Raises:
            ValueError: The type cannot hold it.
        """
        number = round(level) if self.is_whole and math.isfinite(level) else level
        if not self.low <= number <= self.high:
            raise ValueError(f"{self.name} cannot hold {level:.10g}")
        if self.name == "Float":
            return float(struct.unpack("f", struct.pack("f", number))[0])
        return bool(number) if self.name == "Boolean" else number

    def count_after(self, count: float | None) -> int:
        """Return the heartbeat's next number, which after the type's highest is 0."""
        if count is None or not 0 <= count < self.last_count:
            return int(count is None)
        return int(count) + 1

    def agrees(self, point: PlcPoint, read_back: float, level: float) -> bool:
        """Whether an output that reads back like this holds the level.

        A gateway may keep a Float as raw counts, so one count of a 12-bit output is allowed.
        """
        if self.is_whole:
            return read_back == point.rounded(level, self.step)
        count = point.span / _OUTPUT_COUNTS if math.isfinite(point.span) else 1e-30
        return math.isclose(read_back, level, rel_tol=1e-6, abs_tol=count)

    def output_problem(self, point: PlcPoint) -> str | None:
        """Return why this type cannot carry an actuator."""
        low, high = point.reach
        try:
            # A real number may stand for an unbounded range: each move is checked as it comes.
            for level in (low, high, point.safe_level):
                if self.is_whole or math.isfinite(level):
                    self.encode(level)
        except ValueError:
            remedy = "correct signal" if point.table.signal else "give signal and value to scale it"
            return (
                f"is {self.name}, which holds {self.low:.10g} to {self.high:.10g}, but {point.tag} "
                f"needs {low:.10g} to {high:.10g}; {remedy}"
            )
        is_unscaled = point.table.signal is None and not point.conversion
        if self.is_whole and is_unscaled and point.signal.safe % 1:
            safe = point.value_text(point.signal.safe)
            return f"is {self.name}, which cannot hold the safe value {safe}; give signal and value"
        rounding = point.safe_rounding_problem(self.step)
        return None if rounding is None else f"is {self.name}, which {rounding}"


def _whole(name: str, low: int, high: int) -> NodeNumberType:
    return NodeNumberType(name, low, high, high)


_FLOAT = (2 - 2**-23) * 2.0**127

NUMBER_TYPES = {
    each.name: each
    for each in (
        _whole("Boolean", 0, 1),
        _whole("SByte", -(2**7), 2**7 - 1),
        _whole("Byte", 0, 2**8 - 1),
        *(_whole(f"Int{bits}", -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (16, 32, 64)),
        *(_whole(f"UInt{bits}", 0, 2**bits - 1) for bits in (16, 32, 64)),
        NodeNumberType("Float", -_FLOAT, _FLOAT, 2**24),
        NodeNumberType("Double", -sys.float_info.max, sys.float_info.max, 2**53),
    )
}
