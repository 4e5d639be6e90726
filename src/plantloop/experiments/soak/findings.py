"""The checks of a soak, and what each of them found."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

Verdict = Literal["passed", "breached", "not judged"]

CHECKS = {
    "processes": "No process ended by itself",
    "samples": "No sample is missing or doubled",
    "ranges": "No actuator left its range",
    "safety": "Every lost owner ended in hand-over or safe values in time",
    "recovery": "Every loop recovered",
    "trips": "No plant tripped",
    "memory": "Memory is flat",
    "files": "Open files are flat",
}

MAX_LISTED = 20


@dataclass
class CheckResult:
    """What one check saw.

    Attributes:
        judged: How many things it judged, such as samples or processes.
        unjudged: How many it had too little data for.
        breaches: How many of them were wrong.
        examples: The first breaches, in words.
    """

    judged: int = 0
    unjudged: int = 0
    breaches: int = 0
    examples: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        return "breached" if self.breaches else "passed" if self.judged else "not judged"

    def breach(self, words: str) -> None:
        self.breaches += 1
        if len(self.examples) < MAX_LISTED:
            self.examples.append(words)


def new_findings() -> dict[str, CheckResult]:
    """Return an empty finding for each check."""
    return {name: CheckResult() for name in CHECKS}


def combine(by_loop: Iterable[tuple[int, CheckResult]]) -> CheckResult:
    """Add up one check's findings, given with the number of their loop."""
    total = CheckResult()
    for number, finding in by_loop:
        total.judged += finding.judged
        total.unjudged += finding.unjudged
        total.breaches += finding.breaches
        total.examples += [f"loop {number}: {words}" for words in finding.examples]
    del total.examples[MAX_LISTED:]
    return total
