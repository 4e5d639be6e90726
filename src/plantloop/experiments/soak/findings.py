"""The checks of a soak, and their results."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Verdict = Literal["passed", "breached", "not judged"]


class SoakCheck(NamedTuple):
    """A check's wording: its title, the things that it counts, and why it may judge none."""

    title: str
    counted: str
    unjudged: str = "lived too briefly to tell"
    no_data: str = "there was no data"


CHECKS = {
    "processes": SoakCheck("No process ended by itself", "processes"),
    "samples": SoakCheck("No sample is missing or doubled", "samples"),
    "ranges": SoakCheck("No actuator left its range", "values"),
    "safety": SoakCheck(
        "Every lost owner ended in hand-over or safe values in time",
        "losses",
        no_data="no owner was lost",
    ),
    "recovery": SoakCheck(
        "Every loop recovered",
        "outages",
        "began as the soak ended",
        "there was nothing to recover from",
    ),
    "trips": SoakCheck("No plant tripped", "loop(s)", "trip(s) came from a stall of this computer"),
    "memory": SoakCheck("Memory is flat", "processes"),
    "files": SoakCheck("Open files are flat", "processes"),
}

MAX_LISTED = 20


@dataclass
class CheckResult:
    """The counts and first breaches of one check.

    Attributes:
        judged: The number of things that it judged, such as samples or processes.
        unjudged: The number for which it had too little data.
        breaches: The number that were wrong.
        examples: The first breaches, in words.
    """

    judged: int = 0
    unjudged: int = 0
    breaches: int = 0
    examples: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        return "breached" if self.breaches else "passed" if self.judged else "not judged"

    def breach(self, description: str) -> None:
        """Count a breach, and keep its description if it is among the first."""
        self.breaches += 1
        if len(self.examples) < MAX_LISTED:
            self.examples.append(description)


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
        total.examples += [f"loop {number}: {description}" for description in finding.examples]
    del total.examples[MAX_LISTED:]
    return total
