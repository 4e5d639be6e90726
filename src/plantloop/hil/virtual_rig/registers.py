"""The Modbus map of each module. Addresses are as on the wire: the manuals' 40001 is 0."""

import math
import struct
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from plantloop.core.signals import Signal
from plantloop.hil.rig_schema import ChannelTable
from plantloop.hil.virtual_rig import channels
from plantloop.hil.virtual_rig.channels import EmulatedChannel, EmulatedInput, EmulatedOutput
from plantloop.hil.virtual_rig.fields import signed_counts
from plantloop.hil.virtual_rig.module import EmulatedModule

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = range(1, 5)

_LAYOUTS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
_ADAM_OUTPUT_COUNTS = 4095

_Writer = Callable[[EmulatedOutput, int, float], None]


class ModbusError(Exception):
    """A request fails, with this exception code; None is for silence."""

    def __init__(self, code: int | None) -> None:
        super().__init__(code)
        self.code = code


class RegisterCell(NamedTuple):
    """One register or coil.

    Attributes:
        write: Takes the number and the time; None where the cell is read-only.
        functions: The write functions that it takes.
    """

    read: Callable[[], int]
    write: Callable[[int, float], None] | None = None
    functions: Collection[int] = (5, 6, 15, 16)


@dataclass
class EmulatedRegisterMap:
    """A module's cells by address.

    Attributes:
        numbers: The values that may span several cells.
    """

    coils: dict[int, RegisterCell] = field(default_factory=dict)
    inputs: dict[int, RegisterCell] = field(default_factory=dict)
    holding: dict[int, RegisterCell] = field(default_factory=dict)
    numbers: list["_RegisterNumber"] = field(default_factory=list)

    def settle(self, now: float) -> None:
        """Act on the words of one write together, so that no output sees half a number."""
        taken = [number.settle(now) for number in self.numbers]
        if not all(taken):
            raise ModbusError(ILLEGAL_VALUE)


def place_of(signal: Signal, table: ChannelTable) -> tuple[str, range]:
    """Return the table and the addresses of a tag on the ``modbus`` profile."""
    name = table.table or ("input" if signal.kind == "measurement" else "holding")
    first = table.register_address or 0
    return name, range(first, first + struct.calcsize(_LAYOUTS[table.type]) // 2)


def register_map(module: EmulatedModule) -> EmulatedRegisterMap:
    """Return the cells of a module, which read and change its state."""
    maker = module.profile.maker
    return {"advantech": _adam_map, "icp-das": _m7000_map, "any": _described_map}[maker](module)


def _row(
    first: int, items: Iterable[Any], read: Callable[[Any], int], write: _Writer | None = None
) -> dict[int, RegisterCell]:
    """Return a cell for each item, which ``read`` and ``write`` get as their first argument."""
    cells = (RegisterCell(partial(read, each), write and partial(write, each)) for each in items)
    return dict(enumerate(cells, first))


def _clipped_level(channel: EmulatedChannel) -> float:
    """Return the level within the range; an open thermocouple reads as the top of it."""
    return channel.range.high if math.isnan(channel.level) else channel.range.clip(channel.level)


def _adam_map(module: EmulatedModule) -> EmulatedRegisterMap:
    def reading(channel: EmulatedInput) -> int:
        fraction = channel.range.fraction(_clipped_level(channel))
        return round(fraction * 0xFFFF) if channel.enabled else 0

    def commanded(output: EmulatedOutput) -> int:
        return round(output.range.fraction(output.commanded) * _ADAM_OUTPUT_COUNTS)

    def command(output: EmulatedOutput, counts: int, now: float) -> None:
        excess = module.options.out_of_range if counts > _ADAM_OUTPUT_COUNTS else "accept"
        if excess != "ignore":
            module.write(output, output.range.level(counts / _ADAM_OUTPUT_COUNTS), now)
        if excess != "accept":
            raise ModbusError(ILLEGAL_VALUE)

    cells = EmulatedRegisterMap()
    cells.holding |= _row(200, module.channels, lambda channel: channel.range.code)
    cells.holding[210] = RegisterCell(lambda: int(module.identity[:4], 16))
    cells.holding[211] = RegisterCell(lambda: 0x5000 if module.identity.endswith("P") else 0)
    if module.inputs:
        cells.holding |= _row(0, module.inputs, reading)
        cells.holding[220] = RegisterCell(lambda: module.enabled_mask)
        cells.coils |= _row(200, module.inputs, lambda channel: channel.shows_open_wire)
    else:
        cells.holding |= _row(0, module.outputs, commanded, command)
        cells.holding[214] = RegisterCell(lambda: module.watchdog.armed)
        cells.holding[215] = RegisterCell(lambda: module.watchdog.tripped)
    cells.inputs = cells.holding
    return cells


def _m7000_map(module: EmulatedModule) -> EmulatedRegisterMap:
    cells = _m7018_map(module) if module.inputs else _m7024_map(module)
    watchdog = module.watchdog

    def set_timeout(tenths: int, now: float) -> None:
        if tenths > 0xFF or (watchdog.armed and not tenths):
            raise ModbusError(ILLEGAL_VALUE)
        watchdog.set(watchdog.armed, tenths, now)

    def arm(on: int, now: float) -> None:
        if on and not watchdog.tenths:
            raise ModbusError(ILLEGAL_VALUE)
        watchdog.set(bool(on), watchdog.tenths, now)

    def clear(on: int, now: float) -> None:
        if on:
            watchdog.clear(now)

    def set_mode(on: int, now: float) -> None:
        module.write_clears_trip = bool(on)

    cells.holding[488] = RegisterCell(lambda: watchdog.tenths, set_timeout)
    cells.coils[259] = RegisterCell(lambda: module.write_clears_trip, set_mode)
    cells.coils[260] = RegisterCell(lambda: watchdog.armed, arm)
    cells.coils[269] = RegisterCell(lambda: watchdog.tripped, clear)
    return cells


def _m7018_map(module: EmulatedModule) -> EmulatedRegisterMap:
    def reading(channel: EmulatedInput) -> int:
        span = channel.range
        level = channel.level
        if not channel.enabled:
            return 0
        if not span.low <= level <= span.high:
            return 0x8000 if level < span.low else 0x7FFF
        if module.format != "engineering":
            return signed_counts(level, span)
        divisor = module.options.divisor or 10 ** math.floor(math.log10(0x7FFF / span.high))
        return round(min(max(level * divisor, -0x8000), 0x7FFF)) & 0xFFFF

    def set_format(on: int, now: float) -> None:
        module.stored_format = "engineering" if on else "hex"

    values = _row(0, module.inputs, reading)
    return EmulatedRegisterMap(
        coils={268: RegisterCell(lambda: module.format == "engineering", set_format)},
        inputs=values | {128: RegisterCell(lambda: round(channels.AMBIENT * 100))},
        holding=values | {486: RegisterCell(lambda: module.inputs[0].range.code)},
    )


def _m7024_map(module: EmulatedModule) -> EmulatedRegisterMap:
    def level_of(output: EmulatedOutput, word: int) -> int:
        return word - 0x10000 if output.range.low < 0 and word > 0x7FFF else word

    def command(output: EmulatedOutput, word: int, now: float) -> None:
        when_tripped = module.options.when_tripped
        if not module.write(output, level_of(output, word), now) and when_tripped != "acknowledge":
            raise ModbusError(DEVICE_FAILURE if when_tripped == "exception" else None)

    def store_safe(output: EmulatedOutput, word: int, now: float) -> None:
        output.safe = level_of(output, word)

    holding = _row(0, module.outputs, lambda output: round(output.commanded) & 0xFFFF, command)
    if (first := module.options.safe_register) is not None:
        holding |= _row(first, module.outputs, lambda each: round(each.safe) & 0xFFFF, store_safe)
    return EmulatedRegisterMap(holding=holding)


class _RegisterNumber:
    """One tag of the ``modbus`` profile, in one or two registers."""

    def __init__(
        self, module: EmulatedModule, channel: EmulatedChannel, table: ChannelTable
    ) -> None:
        self._module = module
        self._channel = channel
        self._layout = _LAYOUTS[table.type]
        self._order = 1 if table.word_order == "high-first" else -1
        self._written: dict[int, int] = {}

    def word(self, index: int) -> int:
        return self._words()[index]

    def put(self, index: int, word: int, now: float) -> None:
        self._written[index] = word

    def settle(self, now: float) -> bool:
        """Act on the words just written. False if they make no finite number."""
        written = self._written
        self._written = {}
        if written and isinstance(self._channel, EmulatedOutput):
            words = [written.get(index, old) for index, old in enumerate(self._words())]
            data = b"".join(word.to_bytes(2) for word in words[:: self._order])
            (level,) = struct.unpack(self._layout, data)
            if not math.isfinite(level):
                return False
            self._module.write(self._channel, level, now)
        return True

    def _words(self) -> tuple[int, ...]:
        level = _clipped_level(self._channel)
        if self._layout != ">f":
            level = round(level)
        elif not math.isfinite(self._channel.level):
            level = self._channel.level
        data = struct.pack(self._layout, level)
        return struct.unpack(f">{len(data) // 2}H", data)[:: self._order]


def _described_map(module: EmulatedModule) -> EmulatedRegisterMap:
    cells = EmulatedRegisterMap()
    for channel in module.channels:
        assert channel.wire is not None
        table = channel.wire.table
        name, addresses = place_of(channel.wire.signal, table)
        number = _RegisterNumber(module, channel, table)
        cells.numbers.append(number)
        for index, address in enumerate(addresses):
            (cells.inputs if name == "input" else cells.holding)[address] = RegisterCell(
                partial(number.word, index),
                partial(number.put, index) if isinstance(channel, EmulatedOutput) else None,
                (table.write_function,) if table.write_function else (6, 16),
            )
    return cells
