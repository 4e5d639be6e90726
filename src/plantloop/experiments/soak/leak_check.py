"""The resource use of a process over its life, and the check for leaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from plantloop.experiments.soak.findings import CheckResult

MAX_MEGABYTES = 4.0
MAX_FILES = 2
_MAX_STEP = 16  # times the above, for a single step such as a late import

_MIN_WARM_UP = 2.0
_MIN_READINGS = 9


class ResourceReading(NamedTuple):
    """A process at so many wall seconds into the soak. ``megabytes`` are resident."""

    seconds: float
    megabytes: float
    cpu_seconds: float
    open_files: int


@dataclass
class ResourceUsage:
    """The readings of one process, from when it was up and running."""

    name: str
    pid: int
    readings: list[ResourceReading] = field(default_factory=list)

    @property
    def cpu_share(self) -> float | None:
        """The mean share of one core."""
        if len(self.readings) < 2:
            return None
        first, *_, last = self.readings
        return (last.cpu_seconds - first.cpu_seconds) / (last.seconds - first.seconds)

    def thirds(self, quantity: str) -> list[float]:
        """Return a quantity's median in each third of the life after warm-up; [] if too short.

        The warm-up is the first quarter, and two seconds at least.
        """
        if not self.readings:
            return []
        start = self.readings[0].seconds
        warm_at = start + max((self.readings[-1].seconds - start) / 4, _MIN_WARM_UP)
        values = [getattr(each, quantity) for each in self.readings if each.seconds >= warm_at]
        if len(values) < _MIN_READINGS:
            return []
        third = len(values) // 3
        return [median(part) for part in (values[:third], values[third:-third], values[-third:])]


def is_flat(thirds: Sequence[float], allowance: float) -> bool:
    """Whether three levels in a row show no leak: a leak grows from each to the next."""
    early, middle, late = thirds
    steady = min(middle - early, late - middle) > (late - early) / 5
    return late - early <= allowance * (1 if steady else _MAX_STEP)


def judge_growth(usage: ResourceUsage, findings: Mapping[str, CheckResult], links: int) -> None:
    """Add a process to the findings on memory and open files. ``links`` sockets may come and go."""
    for check, quantity, allowance, unit in (
        ("memory", "megabytes", MAX_MEGABYTES, "MB"),
        ("files", "open_files", MAX_FILES + links, "open files"),
    ):
        if not (thirds := usage.thirds(quantity)):
            findings[check].unjudged += 1
            continue
        findings[check].judged += 1
        if not is_flat(thirds, allowance):
            findings[check].breach(
                f"{usage.name} grew from {thirds[0]:.4g} to {thirds[-1]:.4g} {unit} after warm-up"
            )
