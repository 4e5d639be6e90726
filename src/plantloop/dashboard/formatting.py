"""Formatting of numbers, times and qualities, and parsing of the numbers that an operator types."""

import math

from plantloop.core.decimal_comma import AMBIGUOUS, NUMBER, both_readings
from plantloop.dashboard.snapshot import AnalogItem, PlantSnapshot, TrendLimit
from plantloop.record.report.formatting import unit_label

NO_VALUE = "\N{EM DASH}"

_FAULTS = {
    "BadSensorFailure": "sensor failure",
    "BadNoCommunication": "no communication",
    "BadNotConnected": "not wired",
    "BadNoData": "no data",
    "BadWaitingForInitialData": "no data yet",
}
_SOURCES = {"model": "model", "rig": "rig", "opcua": "OPC UA plant"}
_MAX_DECIMALS = 7


def value_text(value: float, item: AnalogItem) -> str:
    """Format a value to about a ten-thousandth of its range, so that its digits stay in place."""
    if not math.isfinite(value):
        return NO_VALUE
    span = item.high - item.low
    if not 0 < span < math.inf:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.5g}"
    decimals = max(0, math.ceil(3.5 - math.log10(span)))
    if decimals > _MAX_DECIMALS or abs(value) >= 1e9:
        return f"{value:.3e}"
    return f"{value:z.{decimals}f}"


def unit_text(item: AnalogItem) -> str:
    """Format a unit; a pure number has none."""
    return "" if item.unit == "1" else unit_label(item.unit)


def quantity_text(value: float, item: AnalogItem) -> str:
    """Format a value in full, with its unit."""
    return f"{value:.10g} {unit_text(item)}".rstrip()


def range_text(item: AnalogItem) -> str:
    """Format the range that may be entered, or "" if any number may."""
    if math.isinf(item.low):
        return "" if math.isinf(item.high) else f"up to {item.high:g}"
    return f"from {item.low:g}" if math.isinf(item.high) else f"{item.low:g} to {item.high:g}"


def item_name(item: AnalogItem) -> str:
    """Name an item within a sentence."""
    return f"the set point of {item.tag}" if item.kind == "setpoint" else item.tag


def fault_text(code: str) -> str:
    """Put the name of a status code into words."""
    return _FAULTS.get(code, code)


def source_text(source: str) -> str:
    """Return a source's name for a sentence, without its article."""
    return _SOURCES.get(source, source)


def clock_text(seconds: float) -> str:
    """Format plant time as hours, minutes and seconds."""
    if not math.isfinite(seconds):
        return NO_VALUE
    minutes, whole = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole:02}"


def limit_text(limit: TrendLimit) -> str:
    """Put a limit into words."""
    name = f" ({limit.name})" if limit.name else ""
    return f"{limit.kind} {limit.side} {limit.value:.7g}{name}"


def raised_text(snapshot: PlantSnapshot, alarm: str) -> str:
    """Format when an alarm was last raised, or "" if the plant's recent events do not tell."""
    for event in reversed(snapshot.events):
        if (event.kind, event.subject) == ("alarm", alarm):
            batch = f" in batch {event.batch}" if event.batch != snapshot.batch else ""
            return f"raised at {clock_text(event.time)}{batch}"
    return ""


def parse_number(text: str) -> float:
    """Read a finite number, with a decimal point or comma.

    Raises:
        ValueError: With a sentence for the operator.
    """
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if not text:
        raise ValueError("type a number first")
    if len(text) > 40:
        raise ValueError("that is too long for a number")
    if "," in text and AMBIGUOUS.fullmatch(text):
        raise ValueError(f"{text} may mean {both_readings(text)}")
    is_number = text.isascii() and NUMBER.fullmatch(text)
    if not is_number or math.isinf(value := float(text.replace(",", "."))):
        raise ValueError(f"'{text}' is not a number")
    return value
