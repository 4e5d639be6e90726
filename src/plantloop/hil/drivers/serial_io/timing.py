"""The capacity and the time limits of a serial line, all in wall seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

from plantloop.hil.drivers.serial_io.layout import IoModule
from plantloop.hil.drivers.serial_io.profiles import AsciiCommandSet
from plantloop.hil.rig_schema import RigTable

HEARTBEAT_TIMEOUT = 1.0
"""Seconds for which watchdogs are fed after the scan loop's last heartbeat (four a second)."""
LATE_MARGIN = 0.05
"""Added to the wait for a late reply, for the adapter's and the system's own delays."""
ALL_CHANNELS_REPLY = 58
"""Bytes in the ASCII reply for eight channels."""

_FEED_INTERVAL = 0.25
_TURNAROUND = 0.003
_HEADROOM = 1.3
_CHECK_BYTES = 21


@dataclass(frozen=True)
class LineTiming:
    """The times that follow from a line's settings and modules."""

    table: RigTable
    modules: Sequence[IoModule]

    @property
    def character(self) -> float:
        """The time of one byte on the wire."""
        return (10 if self.table.parity == "none" else 11) / self.table.baudrate

    @property
    def gap(self) -> float:
        """The silence between frames: Modbus's own, or time for an ASCII module to let go."""
        if all(isinstance(module.protocol, AsciiCommandSet) for module in self.modules):
            return 0.002
        return max(3.5 * 11 / self.table.baudrate, 0.00175)

    @property
    def stall(self) -> float:
        """The longest that one failed exchange keeps the line."""
        longest = max(size for module in self.modules for size in _polls(module) + _writes(module))
        return 2 * self.table.timeout + max(longest, 32) * self.character + 2 * LATE_MARGIN

    @property
    def output_tolerance(self) -> float:
        """The time for which an output module may fail before the alarm."""
        return 1 + 4 * self.table.timeout

    @property
    def min_watchdog(self) -> float:
        """The shortest module watchdog that a failed exchange cannot starve."""
        return (self.stall + LATE_MARGIN) + min((self.stall + LATE_MARGIN) / 4, _FEED_INTERVAL)

    @property
    def feed_interval(self) -> float:
        """The time between two watchdog feeds."""
        watchdogs = [module.watchdog for module in self.modules if module.watchdog]
        return min([_FEED_INTERVAL, *(watchdog / 5 for watchdog in watchdogs)])

    @property
    def poll(self) -> float:
        """The least time in which every measurement can be read."""
        return self._seconds([size for module in self.modules for size in _polls(module)])

    @property
    def min_period(self) -> float:
        """The time to read everything, write everything, and check and feed each output module."""
        sizes = [size for module in self.modules for size in _writes(module)]
        sizes += [_CHECK_BYTES for module in self.modules if module.outputs]
        sizes += [size for module in self.modules for size in _feeds(module)]
        return _HEADROOM * (self.poll + self._seconds(sizes))

    def _seconds(self, sizes: Sequence[int]) -> float:
        return sum(sizes) * self.character + len(sizes) * (self.gap + _TURNAROUND)


def _polls(module: IoModule) -> list[int]:
    """Return the bytes, request and reply together, of each exchange that reads a module."""
    if not module.inputs:
        return []
    if isinstance(module.protocol, AsciiCommandSet):
        sizes = [4 + ALL_CHANNELS_REPLY] + ([11] if module.protocol.open_wires else [])
        return [size + 4 * module.table.checksum for size in sizes]
    sizes = [13 + 2 * len(registers) for _, registers in module.blocks()]
    return sizes if module.protocol.open_wires is None else [*sizes, 14]


def _feeds(module: IoModule) -> list[int]:
    if module.watchdog is None:
        return []
    if module.protocol.watchdog == "dcon":
        return [6]
    return _writes(module)[:: len(module.outputs)]  # those of one output


def _writes(module: IoModule) -> list[int]:
    if isinstance(module.protocol, AsciiCommandSet):
        # The longest command set repeats the request as its answer.
        size = 26 if module.protocol.range_query else 16
        return [size + 4 * module.table.checksum] * len(module.outputs)
    sizes = [17 + 2 * len(channel.registers) for channel in module.outputs]
    return sizes + [14] * len(sizes) if module.watchdog else sizes
