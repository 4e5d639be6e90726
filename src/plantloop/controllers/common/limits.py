"""A law's ``limits``, checked against the range of what it writes."""

from collections.abc import Sequence

from plantloop.core.errors import ScenarioError
from plantloop.core.signals import Signal


def check_in_range(signal: Signal, values: Sequence[float], key: str) -> None:
    """Refuse the setting ``key`` unless the signal's range contains all these values."""
    if min(values) < signal.range[0] or max(values) > signal.range[1]:
        raise ScenarioError(f"must lie within the range of {signal.tag}, {signal.range_text}", key)


def limits_of(
    output: Signal, limits: Sequence[float] | None, key: str = "limits"
) -> tuple[float, float]:
    """Return the low and the high for one output, by default its range, or raise ScenarioError."""
    low, high = limits or output.range
    check_in_range(output, (low, high), key)
    return low, high


def limits_of_each(
    outputs: Sequence[Signal], limits: Sequence[Sequence[float]] | None
) -> list[tuple[float, float]]:
    """Return the low and high limits of each of several outputs."""
    return [
        limits_of(output, limits[index] if limits else None, f"limits.{index}")
        for index, output in enumerate(outputs)
    ]
