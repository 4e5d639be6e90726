"""The result of a soak, and its form as ``soak.json``."""

import socket
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

from plantloop.experiments.soak.audit import LoopFigures
from plantloop.experiments.soak.findings import CHECKS, CheckResult, combine, new_findings
from plantloop.experiments.soak.leak_check import ResourceReading, ResourceUsage
from plantloop.experiments.soak.schedule import ScheduledFault
from plantloop.experiments.soak.settings import SoakSettings
from plantloop.record.metrics import TimingSpread

FORMAT = 1
RESULT_FILE = "soak.json"


@dataclass(frozen=True)
class LoopResult:
    """One loop's findings and figures. ``folder`` is the name of its run folder."""

    number: int
    folder: str
    findings: Mapping[str, CheckResult]
    figures: LoopFigures
    faults: Sequence[ScheduledFault] = ()
    usages: Sequence[ResourceUsage] = ()
    host: str = field(default_factory=socket.gethostname)

    @classmethod
    def missing(cls, number: int, folder: str, reason: str) -> "LoopResult":
        """Return the result of a loop whose worker never reported."""
        findings = new_findings()
        findings["processes"].breach(f"there is no result: {reason}")
        return cls(number, folder, findings, LoopFigures(), host="")


class WorkerResult(NamedTuple):
    """The loops of one computer, with the wall seconds that they ran and took to start.

    ``recovery_timeout`` is the wall seconds that each had to recover.
    """

    loops: Sequence[LoopResult]
    seconds: float
    start_up: float
    recovery_timeout: float
    interrupted: bool


@dataclass(frozen=True)
class SoakResult:
    """A whole soak. ``period`` is in wall seconds, and ``started`` is ISO 8601."""

    settings: SoakSettings
    started: str
    period: float
    workers: Sequence[WorkerResult]

    @cached_property
    def loops(self) -> list[LoopResult]:
        return sorted(
            (loop for each in self.workers for loop in each.loops), key=lambda x: x.number
        )

    @cached_property
    def findings(self) -> dict[str, CheckResult]:
        return {name: combine((x.number, x.findings[name]) for x in self.loops) for name in CHECKS}

    @property
    def status(self) -> str:
        if any(finding.breaches for finding in self.findings.values()):
            return "breached"
        return "interrupted" if any(worker.interrupted for worker in self.workers) else "passed"

    def document(self) -> dict[str, Any]:
        """Return the content of ``soak.json``."""
        return {
            "format": FORMAT,
            "plantloop_version": version("plantloop"),
            "scenario": self.settings.name,
            "started": self.started,
            "status": self.status,
            "asked": {key: x for key, x in asdict(self.settings).items() if key != "name"},
            "period": self.period,
            "wall_seconds": max((worker.seconds for worker in self.workers), default=0),
            "start_up_seconds": max((worker.start_up for worker in self.workers), default=0),
            "recovery_limit": max((worker.recovery_timeout for worker in self.workers), default=0),
            "checks": {name: _check_entry(name, each) for name, each in self.findings.items()},
            **_totals(self.loops),
            "loops": [_loop_entry(loop) for loop in self.loops],
        }


def _check_entry(name: str, finding: CheckResult) -> dict[str, Any]:
    check = CHECKS[name]
    counts = [(finding.judged, check.counted), (finding.unjudged, check.unjudged)]
    return {
        "title": check.title,
        "verdict": finding.verdict,
        "evidence": "; ".join(f"{n:,} {things}" for n, things in counts if n) or check.no_data,
        **asdict(finding),
    }


def _totals(loops: Sequence[LoopResult]) -> dict[str, Any]:
    readings = [each for loop in loops for usage in loop.usages for each in usage.readings]
    figures = [loop.figures for loop in loops]
    return {
        "samples": sum(each.samples for each in figures),
        "fault_count": sum(len(loop.faults) for loop in loops),
        "hand_overs": sum(each.hand_overs for each in figures),
        "longest_outage": max((each.longest_outage for each in figures), default=0),
        "peak_megabytes": max((each.megabytes for each in readings), default=None),
        "timing": {
            "answers_due": sum(each.answers_due for each in figures),
            "missed_deadlines": sum(each.missed_deadlines for each in figures),
            "tick_lateness": TimingSpread.total(each.tick_lateness for each in figures).figures(),
            "loop_latency": TimingSpread.total(each.loop_latency for each in figures).figures(),
        },
    }


def _loop_entry(loop: LoopResult) -> dict[str, Any]:
    return {
        "number": loop.number,
        "folder": loop.folder,
        "host": loop.host,
        "breaches": sum(finding.breaches for finding in loop.findings.values()),
        **_totals([loop]),
        "faults": [fault._asdict() for fault in loop.faults],
        "processes": [_process_entry(usage) for usage in loop.usages if usage.readings],
    }


def _process_entry(usage: ResourceUsage) -> dict[str, Any]:
    thirds = usage.thirds("megabytes")
    columns = map(list, zip(*usage.readings, strict=True))
    return {
        "name": usage.name,
        "pid": usage.pid,
        "cpu_share": usage.cpu_share,
        "megabytes_grown": round(thirds[-1] - thirds[0], 3) if thirds else None,
        "readings": dict(zip(ResourceReading._fields, columns, strict=True)),
    }
