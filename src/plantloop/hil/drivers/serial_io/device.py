"""The commands of an I/O module, independent of its protocol."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

from plantloop.hil.drivers.serial_io.channel import IoChannel, Reading
from plantloop.hil.drivers.serial_io.errors import TrippedError
from plantloop.hil.drivers.serial_io.layout import IoModule
from plantloop.hil.drivers.serial_io.line import SerialLine


@dataclass
class ModuleIdentity:
    """A module's model and settings, as read from it.

    Attributes:
        ranges: The range found on each tag's channel, where the module tells.
        problems: Its differences from the scenario. Each follows the module's name in a message.
        slew: The rate at which its outputs move, in their unit per second; 0 for at once.
    """

    model: str = ""
    ranges: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    slew: float = 0.0


class ModuleDevice(ABC):
    """One module's commands, in levels. Any of them may raise a ModuleError or a PortError.

    The methods that are not abstract suit a module that lacks the feature.

    Attributes:
        feed_frame: The broadcast that feeds its watchdog, if that is how it is fed.
    """

    feed_frame = b""

    def __init__(self, module: IoModule, line: SerialLine) -> None:
        self.module = module
        self._line = line
        self._open_wires = 0

    @abstractmethod
    def identify(self) -> ModuleIdentity:
        """Read the model, ranges and format. It changes nothing."""

    @abstractmethod
    def read(self) -> Mapping[IoChannel, Reading]:
        """Read every wired input."""

    @abstractmethod
    def write(self, channel: IoChannel, level: float) -> None:
        """Set an output, and check the acknowledgement."""

    def write_blind(self, channel: IoChannel, level: float) -> None:
        """Write with one request, which reaches a module whose replies are lost."""
        self.write(channel, level)

    @abstractmethod
    def commanded(self, channel: IoChannel) -> float:
        """Read back the level last written."""

    @abstractmethod
    def tripped(self) -> bool:
        """Whether its watchdog has tripped."""

    @abstractmethod
    def clear_trip(self) -> None:
        """Clear the watchdog's trip, so that the module takes writes again."""

    @abstractmethod
    def watchdog(self) -> float:
        """Read the watchdog's time-out in seconds; 0 if it is off."""

    @abstractmethod
    def set_watchdog(self, seconds: float) -> None:
        """Arm the watchdog, or with 0 disarm it."""

    def check_not_tripped(self) -> None:
        """Raise TrippedError if its watchdog has tripped."""
        if self.tripped():
            raise TrippedError

    def present(self, channel: IoChannel) -> float | None:
        """Read the level at the terminals, if the module can tell."""
        return None

    def restarted(self) -> bool:
        """Whether it has restarted since it was last asked."""
        return False

    def stored(self, channel: IoChannel) -> Mapping[str, float]:
        """Read the stored ``watchdog`` and ``power-on`` levels that the module reports.

        ``store_command`` and ``store`` are called only for an ASCII command set that lists such
        levels, so a Modbus device has neither.
        """
        return {}

    def store_command(self, channel: IoChannel, kind: str) -> str:
        """Return the command that stores the safe level, once the output is at it."""
        raise NotImplementedError

    def store(self, channel: IoChannel, kind: str) -> None:
        """Send the ``store_command``."""
        raise NotImplementedError

    def _compare_range(self, identity: ModuleIdentity, channel: IoChannel, code: int) -> None:
        assert channel.range is not None
        names = {span.code: span.name for span in self.module.profile.ranges}
        found = identity.ranges[channel.tag] = names.get(code, f"range code {code:02X}")
        if code != channel.range.code:
            identity.problems.append(
                f"has channel {channel.number} set to {found}, but {channel.tag} needs "
                f"{channel.range.name} (code {channel.range.code:02X})"
            )

    def _compare_enabled(self, identity: ModuleIdentity, mask: int) -> None:
        identity.problems += [
            f"has channel {channel.number} disabled, to which {channel.tag} is wired"
            for channel in self.module.inputs
            if not mask >> channel.number & 1
        ]

    def _mark_open_wires(self, levels: dict[IoChannel, Reading], mask: int) -> None:
        # The mask is read after the levels, so a wire may have closed in between: the mask
        # from before the levels counts as well.
        either = mask | self._open_wires
        self._open_wires = mask
        levels |= {channel: "open wire" for channel in levels if either >> channel.number & 1}
