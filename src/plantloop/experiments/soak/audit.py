"""The checks on a loop's record. They take it a sample at a time, and keep next to nothing."""

from collections.abc import Mapping, Sequence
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
    """A row of the record, as in ``journal.Row``. ``actuators`` are the wired ones."""

    batch: int
    sample: int
    wall_time: float
    tick_lateness: float
    loop_latency: float
    missed_deadlines: int
    actuators: Mapping[str, float]


class RecordAudit:
    """Takes a record in order, and fills in the findings on it.

    Args:
        plan: What the loop ran.
        findings: By the name of their check.
        patience: Wall seconds for a controller or a tripped plant to come back.

    Attributes:
        answers_due: The number of answers that the controllers in charge owed.
        outages: From when to when something was not well, in wall seconds into the record.
    """

    def __init__(self, plan: Plan, findings: Mapping[str, CheckResult], patience: float) -> None:
        self.samples = self.answers_due = self.missed_deadlines = self.hand_overs = 0
        self._spreads = TimingSpread(coarse=True), TimingSpread(coarse=True)
        self._times: list[tuple[float, float]] = []
        self.outages: list[tuple[float, float]] = []
        self.longest_outage = 0.0
        self._plan, self._findings, self._patience = plan, findings, patience
        self._period = period_of(plan)
        self._standing = LoopState(plan)
        self._watchdog = SecondWatchdog(plan, self._standing)
        self._last: AuditedSample | None = None
        self._unwell_since: dict[str, float] = {}
        self._bereft: set[str] = set()
        self._unsafe: set[str] = set()

    def take(self, row: AuditedSample, events: Sequence[RunEvent]) -> None:
        """Judge the next sample, given the events up to its end."""
        self._check_sequence(row)
        if (last := self._last) is not None and last.batch == row.batch:
            full = row.wall_time - last.wall_time >= _FULL_PERIOD * self._period
            self._watchdog.close_sample(last.sample, last.missed_deadlines, full)
        for event in events:
            self._take_event(event, row)
        self._check_ranges(row)
        self._check_safe_values(row)
        self._follow_outages(row.wall_time, self._standing.troubles)
        self._count(row)
        self._last = row

    def close(self, seconds: float, samples_closed: int | None) -> None:
        """End with how long the loop ran, and how many samples its server says that it took."""
        samples, last = self._findings["samples"], self._last
        self._findings["trips"].judged += last is not None
        if samples_closed is not None and samples_closed != self.samples:
            samples.breach(f"the plant took {samples_closed} samples, and recorded {self.samples}")
        if seconds - (reached := last.wall_time if last else 0) > self._patience:
            samples.breach(f"the samples stop after {reached:.1f} of {seconds:.1f} s")
        elif last is not None and last.tick_lateness > max(seconds / 4, 5 + self._period):
            samples.breach(f"the plant ended {last.tick_lateness:.1f} s behind its clock")
        for what, since in list(self._unwell_since.items()):
            # What began as the soak ended had no time to mend.
            if seconds - since <= self._patience:
                self._findings["recovery"].unjudged += 1
                del self._unwell_since[what]
        self._follow_outages(seconds, [])

    def spreads(self) -> tuple[TimingSpread, TimingSpread]:
        """Return the tick lateness and the loop latency of the samples so far."""
        for spread, times in zip(self._spreads, np.reshape(self._times, (-1, 2)).T, strict=True):
            spread.add(times)
        self._times = []
        return self._spreads

    def _take_event(self, event: RunEvent, row: AuditedSample) -> None:
        self._standing.take(event.kind, event.subject)
        self._watchdog.take(event.kind, event.subject)
        self.hand_overs += event.kind == "took_over"
        if event.kind == "lost" and event.subject not in self._bereft:
            self._findings["safety"].judged += 1
            self._bereft.add(event.subject)
        elif event.kind == "trip":
            # Hardware cannot be read in the past, so a computer that stalls trips it by design.
            if self._plan.source != "model" and row.tick_lateness >= self._period:
                self._findings["trips"].unjudged += 1
            else:
                self._findings["trips"].breach(f"{self._where(row)} it {event.message}")

    def _check_sequence(self, row: AuditedSample) -> None:
        finding, last = self._findings["samples"], self._last
        finding.judged += 1
        expected = (1, 0)
        if last is not None:
            ended = last.sample == self._plan.moves
            expected = (last.batch + 1, 0) if ended else (last.batch, last.sample + 1)
        if row[:2] > expected:
            finding.breach(f"sample {expected[1]} of batch {expected[0]} is missing")
        elif row[:2] < expected:
            finding.breach(f"sample {row.sample} of batch {row.batch} is doubled")

    def _check_ranges(self, row: AuditedSample) -> None:
        finding = self._findings["ranges"]
        for tag, value in row.actuators.items():
            finding.judged += 1
            if not (signal := self._plan.writable[tag]).admits(value):
                finding.breach(f"{self._where(row)} {tag} is {value:g}, not {signal.range_text}")

    def _check_safe_values(self, row: AuditedSample) -> None:
        finding, without_owner = self._findings["safety"], self._watchdog.without_owner()
        finding.judged += len(set(without_owner.values()) - self._bereft)
        self._bereft = set(without_owner.values())
        self._unsafe &= without_owner.keys()
        for tag in sorted(without_owner.keys() & row.actuators.keys() - self._unsafe):
            if (value := row.actuators[tag]) != (safe := self._plan.writable[tag].safe):
                self._unsafe.add(tag)
                finding.breach(
                    f"{self._where(row)} {tag} is {value:g}, not its safe value {safe:g}, "
                    f"though controller '{without_owner[tag]}' is silent and nobody took over"
                )

    def _follow_outages(self, now: float, troubles: Sequence[str]) -> None:
        finding = self._findings["recovery"]
        for what in troubles:
            self._unwell_since.setdefault(what, now)
        for what in [each for each in self._unwell_since if each not in troubles]:
            since = self._unwell_since.pop(what)
            finding.judged += 1
            self.longest_outage = max(self.longest_outage, now - since)
            if len(self.outages) < _MAX_OUTAGES_KEPT:
                self.outages.append((round(since, 3), round(now, 3)))
            if now - since > self._patience:
                finding.breach(
                    f"{what} was not back for {now - since:.1f} s, from {since:.1f} s on; "
                    f"the limit is {self._patience:.0f} s"
                )

    def _count(self, row: AuditedSample) -> None:
        self.samples += 1
        self.missed_deadlines += row.missed_deadlines
        self._times.append((row.tick_lateness, row.loop_latency))
        if len(self._times) == _TIMES_AT_ONCE:
            self.spreads()
        owners = self._standing.owners.values()
        if row.sample != self._plan.moves:
            due = (each for each in self._plan.controllers if row.sample % each.every == 0)
            self.answers_due += sum(each.name in owners for each in due)

    def _where(self, row: AuditedSample) -> str:
        batch = f" of batch {row.batch}" if self._plan.batches > 1 else ""
        return f"at sample {row.sample}{batch}"
