"""The rig probe: reads every module, without a write, a watchdog feed or a flag cleared."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from plantloop.core.signals import Signal
from plantloop.hil.drivers.serial_io import diagnosis, errors
from plantloop.hil.drivers.serial_io.ascii_device import AsciiDevice
from plantloop.hil.drivers.serial_io.channel import IoChannel, Reading
from plantloop.hil.drivers.serial_io.device import ModuleDevice, ModuleIdentity
from plantloop.hil.drivers.serial_io.layout import IoModule, lay_out
from plantloop.hil.drivers.serial_io.line import SerialLine
from plantloop.hil.drivers.serial_io.module_driver import make_device
from plantloop.hil.drivers.serial_io.profiles import AsciiCommandSet
from plantloop.hil.drivers.serial_io.timing import LineTiming
from plantloop.hil.rig_schema import RigTable


class ProbedChannel(NamedTuple):
    """One channel's row in the probe's table."""

    tag: str
    place: str
    range: str
    signal: str
    value: str


@dataclass
class ProbeResult:
    """The result of probing one module.

    Attributes:
        problems: Each would stop a run, or make a reading Bad.
        causes: If it was silent, the likely reasons.
    """

    module: IoModule
    model: str = ""
    rows: list[ProbedChannel] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)


def probe_rig(table: RigTable, signals: Sequence[Signal]) -> Iterator[ProbeResult]:
    """Probe each module in turn.

    Raises:
        PortError: The port cannot be opened, or has gone.
    """
    modules = lay_out(table, signals)
    with closing(SerialLine(LineTiming(table, modules))) as line:
        line.open()
        for module in modules:
            result = ProbeResult(module)
            try:
                _examine(make_device(module, line), result)
            except errors.ModuleError as error:
                result.problems.append(f"it {error}")
                if isinstance(error, errors.ReplyTimeoutError):
                    found = None if result.model else _other_setting(module, line)
                    result.causes = [found] if found else diagnosis.silence_causes(module, table)
                elif isinstance(error, errors.BadFrameError) and not isinstance(
                    error, errors.EchoError
                ):
                    result.causes = diagnosis.NOISE_CAUSES
            yield result


def _examine(device: ModuleDevice, result: ProbeResult) -> None:
    module = device.module
    identity = device.identify()
    result.model = identity.model
    result.problems += [f"it {problem}" for problem in identity.problems]
    if identity.problems:
        # Its numbers would be scaled wrongly, so only the ranges are shown.
        result.rows = [_row(each, identity, "", "") for each in module.channels]
        return
    if module.inputs:
        for channel, level in device.read().items():
            value = channel.evaluate(level)
            if not isinstance(value, str):
                value = channel.range_problem(value, channel.table.plausible) or value
            if isinstance(value, str):
                result.problems.append(f"{channel.tag} is Bad: {value}")
            text = "Bad" if isinstance(value, str) else channel.value_text(value)
            result.rows.append(_row(channel, identity, level, text))
    if module.outputs:
        _examine_outputs(device, identity, result)
    result.remarks += diagnosis.startup_warnings(module).values()


def _examine_outputs(device: ModuleDevice, identity: ModuleIdentity, result: ProbeResult) -> None:
    module = device.module
    for channel in module.outputs:
        level = device.present(channel)
        level = device.commanded(channel) if level is None else level
        text = channel.value_text(channel.value_of(level))
        result.rows.append(_row(channel, identity, level, text))
        stored = device.stored(channel)
        levels = (f"{kind} value {channel.level_text(each)}" for kind, each in stored.items())
        safe = f"safe at {channel.level_text(channel.safe_level)}"
        result.remarks.append(f"{channel.tag}: {', '.join([safe, *levels])}")
        unsafe = diagnosis.stored_value_problems(device, channel, stored)
        if not module.table.store_safe_values:
            result.problems += [f"it {problem}" for problem in unsafe]
    if module.watchdog is not None:
        seconds = device.watchdog()
        now = f"armed at {seconds:g} s" if seconds else "not armed now"
        result.remarks.append(f"watchdog: {now}; a run arms it at {module.watchdog:g} s")
    if device.tripped():
        result.problems.append(f"it {errors.TrippedError()}")
    if identity.slew:
        result.remarks.append(f"slew rate: {identity.slew:g} V or mA per second")


def _row(channel: IoChannel, identity: ModuleIdentity, level: Reading, value: str) -> ProbedChannel:
    is_register = channel.table.register_address is not None
    return ProbedChannel(
        channel.tag,
        f"{channel.register_table} {channel.number}" if is_register else str(channel.number),
        identity.ranges.get(channel.tag, channel.table.type if channel.range is None else ""),
        "" if isinstance(level, str) else channel.level_text(level),
        value,
    )


def _other_setting(module: IoModule, line: SerialLine) -> str | None:
    """Ask a silent ASCII module its name in two other ways, and say which one it answers."""
    table = module.table
    if not isinstance(module.protocol, AsciiCommandSet):
        return None
    flag = str(not table.checksum).lower()
    guesses = [(table.address, not table.checksum, f"it answers with checksum = {flag}")]
    if all(other.address for other in line.timing.table.modules):
        guesses.append((0, False, "a module answers at address 0: it started in INIT state"))
    for address, checksum, finding in guesses:
        guess = table.model_copy(update={"address": address, "checksum": checksum})
        try:
            AsciiDevice(replace(module, table=guess), module.protocol, line).model()
        except errors.ModuleError:
            continue
        return finding
    return None
