"""What came of a soak, and its form as ``soak.json``."""

import socket
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

from plantloop.experiments.soak.audit import RecordAudit
from plantloop.experiments.soak.findings import CHECKS, CheckResult, combine, new_findings
from plantloop.experiments.soak.leak_check import ResourceReading, ResourceUsage
from plantloop.experiments.soak.schedule import ScheduledFault
from plantloop.experiments.soak.settings import SoakSettings
from plantloop.record.metrics import TimingSpread

FORMAT = 1
RESULT_FILE = "soak.json"

_COUNTED = {
    "processes": "processes",
    "samples": "samples",
    "ranges": "values",
    "safety": "losses",
    "recovery": "outages",
    "trips": "loop(s)",
    "memory": "processes",
    "files": "processes",
}
_SHORT_LIVED = "lived too briefly to tell"
_UNJUDGED = {
    "recovery": "began as the soak ended",
    "trips": "trip(s) came from a stall of this computer",
    "memory": _SHORT_LIVED,
    "files": _SHORT_LIVED,
}
_NOTHING = {"safety": "no owner was lost", "recovery": "there was nothing to recover from"}


@dataclass(frozen=True)
class LoopResult:
    """One loop's figures, as ``Audit`` describes them, and its findings."""

    number: int
    folder: str
    samples: int
    answers_due: int
    missed_deadlines: int
    hand_overs: int
    tick_lateness: TimingSpread
    loop_latency: TimingSpread
    outages: Sequence[tuple[float, float]]
    longest_outage: float
    findings: Mapping[str, CheckResult]
    faults: Sequence[ScheduledFault]
    usages: Sequence[ResourceUsage]
    host: str = field(default_factory=socket.gethostname)

    @classmethod
    def of(
        cls,
        number: int,
        folder: str,
        audit: RecordAudit,
        findings: Mapping[str, CheckResult],
        faults: Sequence[ScheduledFault],
        usages: Sequence[ResourceUsage],
    ) -> "LoopResult":
        counts = (audit.samples, audit.answers_due, audit.missed_deadlines, audit.hand_overs)
        timing = (*audit.spreads(), audit.outages, audit.longest_outage)
        return cls(number, folder, *counts, *timing, findings, faults, usages)

    @classmethod
    def lost(cls, number: int, folder: str, why: str) -> "LoopResult":
        """Return the result of a loop whose worker never reported."""
        findings = new_findings()
        findings["processes"].breach(f"there is no result: {why}")
        none = TimingSpread(coarse=True)
        return cls(number, folder, 0, 0, 0, 0, none, none, [], 0, findings, [], [], "")


class WorkerResult(NamedTuple):
    """The loops of one computer, with the wall seconds that they ran and took to start.

    ``patience`` is the wall seconds that each had to recover.
    """

    loops: Sequence[LoopResult]
    seconds: float
    start_up: float
    patience: float
    interrupted: bool


@dataclass(frozen=True)
class SoakResult:
    """A whole soak. ``period`` is in wall seconds, and ``started`` is ISO 8601."""

    order: SoakSettings
    started: str
    period: float
    shares: Sequence[WorkerResult]

    @cached_property
    def loops(self) -> list[LoopResult]:
        return sorted((loop for each in self.shares for loop in each.loops), key=lambda x: x.number)

    @cached_property
    def findings(self) -> dict[str, CheckResult]:
        loops = self.loops
        return {name: combine((x.number, x.findings[name]) for x in loops) for name in CHECKS}

    @property
    def status(self) -> str:
        if any(finding.breaches for finding in self.findings.values()):
            return "breached"
        return "interrupted" if any(share.interrupted for share in self.shares) else "passed"

    def document(self) -> dict[str, Any]:
        """Return the content of ``soak.json``."""
        return {
            "format": FORMAT,
            "plantloop_version": version("plantloop"),
            "scenario": self.order.name,
            "started": self.started,
            "status": self.status,
            "asked": {key: value for key, value in asdict(self.order).items() if key != "name"},
            "period": self.period,
            "wall_seconds": max((share.seconds for share in self.shares), default=0),
            "start_up_seconds": max((share.start_up for share in self.shares), default=0),
            "recovery_limit": max((share.patience for share in self.shares), default=0),
            "checks": {name: _check_entry(name, each) for name, each in self.findings.items()},
            **_totals(self.loops),
            "loops": [_loop_entry(loop) for loop in self.loops],
        }


def _check_entry(name: str, finding: CheckResult) -> dict[str, Any]:
    evidence = [f"{finding.judged:,} {_COUNTED[name]}"] if finding.judged else []
    if finding.unjudged:
        evidence.append(f"{finding.unjudged:,} {_UNJUDGED[name]}")
    return {
        "title": CHECKS[name],
        "verdict": finding.verdict,
        "evidence": "; ".join(evidence) or _NOTHING.get(name, "there was no data"),
        **asdict(finding),
    }


def _totals(loops: Sequence[LoopResult]) -> dict[str, Any]:
    readings = [each for loop in loops for usage in loop.usages for each in usage.readings]
    return {
        "samples": sum(loop.samples for loop in loops),
        "fault_count": sum(len(loop.faults) for loop in loops),
        "hand_overs": sum(loop.hand_overs for loop in loops),
        "longest_outage": max((loop.longest_outage for loop in loops), default=0),
        "peak_megabytes": max((each.megabytes for each in readings), default=None),
        "timing": {
            "answers_due": sum(loop.answers_due for loop in loops),
            "missed_deadlines": sum(loop.missed_deadlines for loop in loops),
            "tick_lateness": TimingSpread.total(loop.tick_lateness for loop in loops).figures(),
            "loop_latency": TimingSpread.total(loop.loop_latency for loop in loops).figures(),
        },
    }


def _loop_entry(loop: LoopResult) -> dict[str, Any]:
    return {
        "number": loop.number,
        "folder": loop.folder,
        "host": loop.host,
        "breaches": sum(finding.breaches for finding in loop.findings.values()),
        **_totals([loop]),
        "faults": [blow._asdict() for blow in loop.faults],
        "processes": [_process_entry(usage) for usage in loop.usages if usage.readings],
    }


def _process_entry(usage: ResourceUsage) -> dict[str, Any]:
    thirds = usage.thirds("megabytes")
    columns = dict(
        zip(ResourceReading._fields, map(list, zip(*usage.readings, strict=True)), strict=True)
    )
    return {
        "name": usage.name,
        "pid": usage.pid,
        "cpu_share": usage.cpu_share,
        "megabytes_grown": round(thirds[-1] - thirds[0], 3) if thirds else None,
        "readings": columns,
    }
