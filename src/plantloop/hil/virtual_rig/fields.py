"""Numbers as the ASCII protocol writes them."""

import math
import re

from plantloop.hil.virtual_rig.channels import EmulatedInput
from plantloop.hil.virtual_rig.module import EmulatedModule
from plantloop.hil.virtual_rig.profiles import EmulatedRange

_MARKERS = {  # over, under, open
    "short": ("+9999", "-0000", "+9999"),
    "long": ("+999999", "-999999", "+888888"),
    "tenths": ("+9999.9", "-9999.9", "+9999.9"),
    "hundredths": ("+999.99", "-0000", "+999.99"),
}
# An electrical range has no marker: its reading goes on a little, and then sticks.
_HEADROOM = 1.15
_OUTPUT_COUNTS = 0xFFF


def signed_counts(level: float, span: EmulatedRange) -> int:
    """Return a 16-bit two's-complement word for a fraction of positive full scale."""
    fraction = min(max(level / span.high, -1), 1)
    return round(fraction * (0x7FFF if fraction > 0 else 0x8000)) & 0xFFFF


def input_field(module: EmulatedModule, channel: EmulatedInput) -> str:
    """Return one channel's part of the reply to ``#AA``."""
    span = channel.range
    level = channel.level
    is_hex = module.format == "hex"
    if not channel.enabled:
        return " " * (4 if is_hex else 7) if module.options.disabled_fields == "blank" else ""
    if math.isnan(level) or (span.is_thermocouple and not span.low <= level <= span.high):
        markers = _MARKERS[module.options.markers or module.profile.markers]
        over, under, broken = ("FFFF", "0000", "FFFF") if is_hex else markers
        return broken if math.isnan(level) else over if level > span.high else under
    if is_hex:
        return f"{signed_counts(level, span):04X}"
    level = min(max(level, -_HEADROOM * span.high), _HEADROOM * span.high)
    if module.format == "percent":
        return _five_digits(100 * level / span.high, 2)
    return _five_digits(level, module.options.decimals or span.decimals)


def output_field(module: EmulatedModule, level: float, span: EmulatedRange) -> str:
    """Return an output's level. Percent and hex are fractions of the span here."""
    if module.format == "percent":
        return _five_digits(100 * span.fraction(level), 2)
    if module.format == "hex":
        return f"{round(span.fraction(level) * _OUTPUT_COUNTS):03X}"
    field = _five_digits(level, 3)
    return field if len(module.outputs) > 1 else field[1:]


def output_level(module: EmulatedModule, field: str, span: EmulatedRange) -> float | None:
    """Return the level that a write asks for, or None for a field of the wrong shape."""
    if module.format == "percent":
        is_valid = re.fullmatch(r"[+-]\d{3}\.\d\d", field)
        return span.level(float(field) / 100) if is_valid else None
    if module.format == "hex":
        is_valid = re.fullmatch(r"[0-9A-F]{3}", field)
        return span.level(int(field, 16) / _OUTPUT_COUNTS) if is_valid else None
    sign = "[+-]" if len(module.outputs) > 1 else ""
    return float(field) if re.fullmatch(sign + r"\d\d\.\d{3}", field) else None


def _five_digits(number: float, decimals: int) -> str:
    field = f"{number:+z07.{decimals}f}"
    return field if len(field) == 7 else _five_digits(number, decimals - 1)
