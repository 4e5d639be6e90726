"""The rig's modules and channels, built from the ``[rig]`` tables with defaults and checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from plantloop.core.errors import ScenarioError, suggest
from plantloop.core.settings import Settings
from plantloop.core.signals import Signal
from plantloop.core.units import CELSIUS
from plantloop.hil.drivers.serial_io import profiles
from plantloop.hil.drivers.serial_io.channel import NUMBER_TYPES, IoChannel
from plantloop.hil.drivers.serial_io.profiles import AsciiCommandSet, RegisterMap, SignalRange
from plantloop.hil.rig_schema import ChannelTable, ModuleTable, RigTable
from plantloop.hil.scaling import read_values

_MAX_REGISTERS = 125
_REGISTER_KEYS = ("register_address", "table", "word_order", "write_function")


@dataclass(frozen=True, eq=False)
class IoModule:
    """One module on the line.

    Attributes:
        key: Its dotted key in the scenario.
        protocol: Its ASCII commands or its Modbus map, whichever the scenario selects.
    """

    key: str
    table: ModuleTable
    profile: profiles.ModuleProfile
    protocol: AsciiCommandSet | RegisterMap
    channels: Sequence[IoChannel]

    @property
    def name(self) -> str:
        """Its name in messages."""
        return f"{self.table.profile} at address {self.table.address}"

    @property
    def inputs(self) -> list[IoChannel]:
        """The channels of its measurements."""
        return [channel for channel in self.channels if not channel.is_output]

    @property
    def outputs(self) -> list[IoChannel]:
        """The channels of its actuators."""
        return [channel for channel in self.channels if channel.is_output]

    @property
    def output_tags(self) -> str:
        """The tags of its actuators, for a message."""
        return " and ".join(channel.tag for channel in self.outputs)

    @property
    def watchdog(self) -> float | None:
        """The time-out to arm, in wall seconds rounded to the module's tenths, or None."""
        wanted = self.table.arm_watchdog
        if wanted is None:
            wanted = self.protocol.watchdog not in (None, "timer")
        return round(self.table.watchdog, 1) if wanted else None

    def blocks(self) -> list[tuple[str, range]]:
        """Return the Modbus reads that fetch every measurement, as table and registers."""
        if isinstance(self.protocol, RegisterMap) and self.profile.kind == "measurement":
            return [(self.protocol.table, range(self.profile.channels))]
        # Only neighbours are joined: a device may refuse a read that spans unmapped registers.
        blocks: list[tuple[str, range]] = []
        for channel in sorted(self.inputs, key=lambda each: (each.register_table, each.number)):
            span = channel.registers
            if blocks and blocks[-1][0] == channel.register_table:
                last = blocks[-1][1]
                if span.start == last.stop and len(last) + len(span) <= _MAX_REGISTERS:
                    span = range(blocks.pop()[1].start, span.stop)
            blocks.append((channel.register_table, span))
        return blocks


def lay_out(table: RigTable, signals: Sequence[Signal]) -> list[IoModule]:
    """Resolve the modules of a rig.

    Raises:
        ScenarioError: With the dotted key at fault.
    """
    wireable = {each.tag: each for each in signals if each.kind in ("measurement", "actuator")}
    modules = [
        _module(entry, f"rig.modules.{index}", wireable)
        for index, entry in enumerate(table.modules)
    ]
    addresses: dict[int, str] = {}
    tags: dict[str, str] = {}
    for module in modules:
        if (other := addresses.setdefault(module.table.address, module.key)) != module.key:
            raise ScenarioError(f"is also the address of {other}", f"{module.key}.address")
        for tag in module.table.channels:
            if (other := tags.setdefault(tag, module.key)) != module.key:
                raise ScenarioError(f"is also wired in {other}", f"{module.key}.channels.{tag}")
        if isinstance(module.protocol, AsciiCommandSet) and table.parity != "none":
            raise ScenarioError(f"must be 'none' for the ASCII of {module.name}", "rig.parity")
    return modules


def _module(table: ModuleTable, key: str, signals: Mapping[str, Signal]) -> IoModule:
    profile = profiles.PROFILES.get(table.profile)
    if profile is None:
        problem = f"unknown profile '{table.profile}'; {suggest(table.profile, profiles.PROFILES)}"
        raise ScenarioError(problem, f"{key}.profile")
    name = table.protocol or ("modbus" if table.profile == profiles.GENERIC else "ascii")
    protocol = profile.ascii if name == "ascii" else profile.modbus
    if protocol is None:
        raise ScenarioError(f"the profile {table.profile} has no {name}", f"{key}.protocol")
    what = "the modbus profile" if profile.kind is None else f"{table.profile} over {name}"
    if isinstance(protocol, RegisterMap):
        if not 1 <= table.address <= 247:
            raise ScenarioError("must be from 1 to 247 on Modbus", f"{key}.address")
        _refuse_keys(table, ["checksum"], key, f"{what}, which always has a CRC")
    if protocol.watchdog is None:
        _refuse_keys(table, ["watchdog", "arm_watchdog"], key, f"{what}, which has no watchdog")
    if isinstance(protocol, RegisterMap) or not protocol.stored:
        _refuse_keys(table, ["store_safe_values"], key, what)
    if not table.channels:
        raise ScenarioError("needs at least one tag", f"{key}.channels")

    channels: list[IoChannel] = []
    module = IoModule(key, table, profile, protocol, channels)
    for tag, entry in table.channels.items():
        where = f"{key}.channels.{tag}"
        if tag not in signals:
            problem = f"the plant has no measurement or actuator '{tag}'; {suggest(tag, signals)}"
            raise ScenarioError(problem, where)
        if profile.kind not in (None, signals[tag].kind):
            carries = "inputs" if profile.kind == "measurement" else "outputs"
            raise ScenarioError(f"is no {profile.kind}, and {table.profile} has {carries}", where)
        channels.append(_channel(entry, where, signals[tag], module, what))
    _check_channel_conflicts(module)
    return module


def _refuse_keys(table: Settings, names: Iterable[str], key: str, what: str) -> None:
    for name in names:
        field = type(table).model_fields[name]
        if getattr(table, name) != field.default:
            raise ScenarioError(f"does not apply to {what}", f"{key}.{field.alias or name}")


def _channel(
    table: ChannelTable, key: str, signal: Signal, module: IoModule, what: str
) -> IoChannel:
    if signal.kind == "actuator":
        _refuse_keys(table, ["plausible", "max_rate"], key, "an actuator")
    else:
        _refuse_keys(table, ["write_function"], key, "a measurement")
    span = None
    if module.profile.kind is None:
        _refuse_keys(table, ["channel", "range"], key, f"{what}; give register and signal")
        number = _register(table, key, signal)
    else:
        _refuse_keys(table, _REGISTER_KEYS, key, what)
        number = _channel_number(table, key, module.profile)
        if isinstance(module.protocol, RegisterMap) and module.protocol.counts == "raw":
            _check_counts(table, key, what)
        else:
            _refuse_keys(table, ["type"], key, what)
            span = _range(table, key, module.profile)
    reads_celsius = span is not None and span.is_thermocouple and table.signal is None
    unit = CELSIUS if reads_celsius else None
    levels, values = _scale(table, key, signal, span)
    speaks_ascii = isinstance(module.protocol, AsciiCommandSet)
    channel = IoChannel(signal, levels, values, table, number, span, speaks_ascii, device_unit=unit)
    if channel.is_output:
        _check_safe_value(channel, key)
    return channel


def _channel_number(table: ChannelTable, key: str, profile: profiles.ModuleProfile) -> int:
    if table.channel is None and profile.channels == 1:
        return 0
    if table.channel is None or table.channel >= profile.channels:
        choice = f"from 0 to {profile.channels - 1}" if profile.channels > 1 else "0"
        raise ScenarioError(f"must be {choice}: channels count from 0", f"{key}.channel")
    return table.channel


def _check_counts(table: ChannelTable, key: str, what: str) -> None:
    """Check a channel of a named module whose scaling is left to the scenario."""
    if table.signal is None:
        problem = f"is needed on {what}: give the register's counts, as in [4000, 20000]"
        raise ScenarioError(problem, f"{key}.signal")
    _refuse_keys(table, ["range"], key, f"{what}, whose range cannot be checked")
    if NUMBER_TYPES[table.type].words > 1:
        raise ScenarioError("must be uint16 or int16: a channel is one register", f"{key}.type")


def _register(table: ChannelTable, key: str, signal: Signal) -> int:
    if table.register_address is None:
        raise ScenarioError("is needed: the address as on the wire, from 0", f"{key}.register")
    words = NUMBER_TYPES[table.type].words
    if table.register_address + words > 2**16:
        raise ScenarioError(f"leaves no room for a {table.type}", f"{key}.register")
    if signal.kind == "actuator" and table.table == "input":
        raise ScenarioError("must be 'holding': input registers are read-only", f"{key}.table")
    if words == 1:
        _refuse_keys(table, ["word_order"], key, "a 16-bit number")
    elif table.write_function == 6:
        problem = f"must be 16: function 6 would write half a {table.type} at a time"
        raise ScenarioError(problem, f"{key}.write_function")
    return table.register_address


def _range(table: ChannelTable, key: str, profile: profiles.ModuleProfile) -> SignalRange:
    for span in profile.ranges:
        if table.range in (None, span.name):
            return span
    names = ", ".join(span.name for span in profile.ranges)
    raise ScenarioError(f"this module has no {table.range}; choose from {names}", f"{key}.range")


def _scale(
    table: ChannelTable, key: str, signal: Signal, span: SignalRange | None
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return two levels, and the tag's values at them."""
    ends = span or NUMBER_TYPES[table.type]
    whole = (ends.low, ends.high)
    if table.signal is None and (span is None or span.is_thermocouple):
        if table.value is not None:
            raise ScenarioError("needs signal, the two levels at these values", f"{key}.value")
        return whole, whole
    low, high = table.signal or whole
    if low < ends.low or high > ends.high:
        name = span.name if span else table.type
        problem = f"must lie within {name}, {ends.low:.10g} to {ends.high:.10g}"
        raise ScenarioError(problem, f"{key}.signal")
    return (low, high), read_values(table.value, signal, key)


def _check_safe_value(channel: IoChannel, key: str) -> None:
    channel.check_safe_value(key)
    safe = channel.signal.safe
    is_unscaled = channel.range is None and channel.table.signal is None
    if is_unscaled and channel.table.type != "float32" and safe != round(safe):
        problem = f"cannot produce the safe value, {channel.value_text(safe)}"
        raise ScenarioError(f"{problem}: it holds whole numbers; give signal and value", key)
    if rounding := channel.safe_rounding_problem(*channel.resolution):
        raise ScenarioError(rounding, key)


def _check_channel_conflicts(module: IoModule) -> None:
    first = module.channels[0]
    taken: dict[tuple[str, int], str] = {}
    for channel in module.channels:
        key = f"{module.key}.channels.{channel.tag}"
        if module.protocol.one_range and channel.range != first.range:
            problem = f"differs from that of {first.tag}, and this module has one range for all"
            raise ScenarioError(problem, f"{key}.range")
        for number in channel.registers:
            other = taken.setdefault((channel.register_table, number), channel.tag)
            if other != channel.tag:
                place = "channel" if module.profile.kind else "register"
                raise ScenarioError(f"{number} is also used by {other}", f"{key}.{place}")
