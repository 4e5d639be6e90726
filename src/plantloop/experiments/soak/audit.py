"""The checks on a loop's record. They read one sample at a time, so they need little memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from plantloop.core.plan import Plan
from plantloop.experiments.soak.findings import CheckResult
from plantloop.experiments.soak.loop_state import LoopState
from plantloop.experiments.soak.schedule import period_of
from plantloop.experiments.soak.watchdog import SecondWatchdog
from plantloop.plant_server.engine.records import RunEvent
from plantloop.record.metrics import TimingSpread

# A little more than the engine asks, so that rounding never counts a sample that it did not.
_FULL_PERIOD = 0.76
_MAX_OUTAGES_KEPT = 5000
_TIMES_AT_ONCE = 500


class AuditedSample(NamedTuple):
    """A row of the record, as in ``SampleRow``. ``actuators`` has only the wired ones."""

    batch: int
    sample: int
    wall_time: float
    tick_lateness: float
    loop_latency: float
    missed_deadlines: int
    actuators: Mapping[str, float]


@dataclass
class LoopFigures:
    """The counts and timing of one loop.

    Attributes:
        answers_due: The number of answers that the controllers in charge owed.
        outages: The start and end of each outage, in wall seconds into the record.
    """

    samples: int = 0
    answers_due: int = 0
    missed_deadlines: int = 0
    hand_overs: int = 0
    tick_lateness: TimingSpread = field(default_factory=lambda: TimingSpread(coarse=True))
    loop_latency: TimingSpread = field(default_factory=lambda: TimingSpread(coarse=True))
    outages: list[tuple[float, float]] = field(default_factory=list)
    longest_outage: float = 0.0


class RecordAudit:
    """Takes a record in order, and fills in the findings on it.

    Args:
        plan: The loop's plan.
        findings: The result of each check, by its name.
        timeout: Wall seconds for a controller or a tripped plant to recover.
    """

    def __init__(self, plan: Plan, findings: Mapping[str, CheckResult], timeout: float) -> None:
        self._plan = plan
        self._findings = findings
        self._timeout = timeout
        self._figures = LoopFigures()
        self._times: list[tuple[float, float]] = []
        self._period = period_of(plan)
        self._state = LoopState(plan)
        self._watchdog = SecondWatchdog(plan, self._state)
        self._last: AuditedSample | None = None
        self._down_since: dict[str, float] = {}
        self._lost_owners: set[str] = set()
        self._unsafe: set[str] = set()

    def take(self, row: AuditedSample, events: Sequence[RunEvent]) -> None:
        """Judge the next sample, given the events up to its end."""
        self._judge_sequence(row)
        if (last := self._last) is not None and last.batch == row.batch:
            full = row.wall_time - last.wall_time >= _FULL_PERIOD * self._period
            self._watchdog.close_sample(last.sample, last.missed_deadlines, full)
        for event in events:
            self._take_event(event, row)
        self._judge_ranges(row)
        self._judge_safe_values(row)
        self._follow_outages(row.wall_time, self._state.unavailable)
        self._count(row)
        self._last = row

    def close(self, seconds: float, samples_closed: int | None) -> None:
        """Finish the checks, given the loop's run time and its server's own count of samples."""
        samples = self._findings["samples"]
        last = self._last
        recorded = self._figures.samples
        self._findings["trips"].judged += last is not None
        if samples_closed is not None and samples_closed != recorded:
            samples.breach(f"the plant took {samples_closed} samples, and recorded {recorded}")
        if seconds - (reached := last.wall_time if last else 0) > self._timeout:
            samples.breach(f"the samples stop after {reached:.1f} of {seconds:.1f} s")
        elif last is not None and last.tick_lateness > max(seconds / 4, 5 + self._period):
            samples.breach(f"the plant ended {last.tick_lateness:.1f} s behind its clock")
        for what, since in list(self._down_since.items()):
            # An outage that began as the soak ended had no time to end.
            if seconds - since <= self._timeout:
                self._findings["recovery"].unjudged += 1
                del self._down_since[what]
        self._follow_outages(seconds, [])

    def figures(self) -> LoopFigures:
        """Return the figures of the samples so far."""
        lateness, latency = np.reshape(self._times, (-1, 2)).T
        self._figures.tick_lateness.add(lateness)
        self._figures.loop_latency.add(latency)
        self._times = []
        return self._figures

    def _take_event(self, event: RunEvent, row: AuditedSample) -> None:
        self._state.take(event.kind, event.subject)
        self._watchdog.take(event.kind, event.subject)
        self._figures.hand_overs += event.kind == "took_over"
        if event.kind == "lost" and event.subject not in self._lost_owners:
            self._findings["safety"].judged += 1
            self._lost_owners.add(event.subject)
        elif event.kind == "trip":
            # Hardware cannot be read in the past, so a computer that stalls trips it by design.
            if self._plan.source != "model" and row.tick_lateness >= self._period:
                self._findings["trips"].unjudged += 1
            else:
                self._findings["trips"].breach(f"{self._where(row)} it {event.message}")

    def _judge_sequence(self, row: AuditedSample) -> None:
        finding = self._findings["samples"]
        finding.judged += 1
        expected = (1, 0)
        if (last := self._last) is not None:
            # A sequence ends its batch at any sample.
            ended = last.sample == self._plan.moves or (self._plan.sequence and row.sample == 0)
            expected = (last.batch + 1, 0) if ended else (last.batch, last.sample + 1)
        if row[:2] > expected:
            finding.breach(f"sample {expected[1]} of batch {expected[0]} is missing")
        elif row[:2] < expected:
            finding.breach(f"sample {row.sample} of batch {row.batch} is doubled")

    def _judge_ranges(self, row: AuditedSample) -> None:
        finding = self._findings["ranges"]
        for tag, value in row.actuators.items():
            finding.judged += 1
            if not (signal := self._plan.writable[tag]).admits(value):
                finding.breach(f"{self._where(row)} {tag} is {value:g}, not {signal.range_text}")

    def _judge_safe_values(self, row: AuditedSample) -> None:
        finding = self._findings["safety"]
        without_owner = self._watchdog.without_owner()
        finding.judged += len(set(without_owner.values()) - self._lost_owners)
        self._lost_owners = set(without_owner.values())
        self._unsafe &= without_owner.keys()
        for tag in sorted(without_owner.keys() & row.actuators.keys() - self._unsafe):
            if (value := row.actuators[tag]) != (safe := self._plan.writable[tag].safe):
                self._unsafe.add(tag)
                finding.breach(
                    f"{self._where(row)} {tag} is {value:g}, not its safe value {safe:g}, "
                    f"though controller '{without_owner[tag]}' is silent and nobody took over"
                )

    def _follow_outages(self, now: float, unavailable: Sequence[str]) -> None:
        finding = self._findings["recovery"]
        for what in unavailable:
            self._down_since.setdefault(what, now)
        for what in [each for each in self._down_since if each not in unavailable]:
            since = self._down_since.pop(what)
            finding.judged += 1
            self._figures.longest_outage = max(self._figures.longest_outage, now - since)
            if len(self._figures.outages) < _MAX_OUTAGES_KEPT:
                self._figures.outages.append((round(since, 3), round(now, 3)))
            if now - since > self._timeout:
                finding.breach(
                    f"{what} was not back for {now - since:.1f} s, from {since:.1f} s on; "
                    f"the limit is {self._timeout:.0f} s"
                )

    def _count(self, row: AuditedSample) -> None:
        self._figures.samples += 1
        self._figures.missed_deadlines += row.missed_deadlines
        self._times.append((row.tick_lateness, row.loop_latency))
        if len(self._times) == _TIMES_AT_ONCE:
            self.figures()  # adds the times to their histograms
        owners = self._state.owners.values()
        if row.sample != self._plan.moves:
            due = (each for each in self._plan.controllers if row.sample % each.every == 0)
            self._figures.answers_due += sum(each.name in owners for each in due)

    def _where(self, row: AuditedSample) -> str:
        batch = f" of batch {row.batch}" if self._plan.batches > 1 else ""
        return f"at sample {row.sample}{batch}"
