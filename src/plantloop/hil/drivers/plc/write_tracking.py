"""The I/O image of a PLC, with the rules for readings, writes and the heartbeat.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from plantloop.core.hardware import DriverEvent
from plantloop.core.signals import BadQuality
from plantloop.hil.drivers.plc.liveness import LivenessWatch
from plantloop.hil.drivers.plc.numbers import NodeNumberType
from plantloop.hil.drivers.plc.points import LIVENESS, PlcPoint
from plantloop.hil.interlock import SCAN_SECONDS, Interlock
from plantloop.hil.poll_schedule import poll_interval

MAX_HEARTBEAT_PAUSE = 4.0

_LINK = "the link"
_MIN_GRACE = 0.5


class BadReading(NamedTuple):
    """The reason why a node gave no number."""

    fault: BadQuality
    reason: str


NodeReading = float | BadReading


class _WrittenLevel:
    """The level that an output's node should hold.

    Attributes:
        level: The last that the server took, or None if that is not known.
        written_at: When it took that level.
        earlier: Those before it, each with the time until which it may still be read back.
        refused: A level that is not to be tried again before the next poll.
    """

    def __init__(self) -> None:
        self.level: float | None = None
        self.written_at = -math.inf
        self.earlier: deque[tuple[float | None, float]] = deque()
        self.refused: float | None = None


class PlcImage(Interlock):
    """The state that the plant and the I/O thread share. A move is written at once, or never.

    Attributes:
        max_age: A reading that was asked for longer ago than this is stale.
        liveness: The watch on the PLC's program, if there is one.
    """

    def __init__(
        self,
        points: Mapping[str, PlcPoint],
        timeout: float,
        period: float,
        events: deque[DriverEvent],
        wake: Callable[[], None],
        liveness: LivenessWatch | None = None,
    ) -> None:
        outputs = {tag: point for tag, point in points.items() if point.is_output}
        super().__init__(outputs, timeout, MAX_HEARTBEAT_PAUSE, events, wake)
        self.max_age = poll_interval(period) + min(timeout, max(period, _MIN_GRACE))
        self.liveness = liveness
        self._is_stopped = False
        self._inputs = [tag for tag in points if tag not in outputs]
        self._readings: dict[str, tuple[NodeReading, float]] = {}
        self._written = {tag: _WrittenLevel() for tag in outputs}
        self._unsent_since: dict[str, float] = {}
        self._outage: str | None = None
        self._healthy_at = -math.inf

    def post(
        self, point: PlcPoint, kind: NodeNumberType | None, level: NodeReading, at: float
    ) -> None:
        """Evaluate and store a measurement's level that was requested at this time."""
        value = level if isinstance(level, BadReading) else self._evaluate(point, kind, level)
        with self._lock:
            before, _ = self._readings.get(point.tag, (None, at))
            self._readings[point.tag] = (value, at)
        if isinstance(value, BadReading) and not isinstance(before, BadReading):
            self.log_event("warning", "sensor_fault", point.tag, f"{point.tag}: {value.reason}")

    def post_liveness(self, level: NodeReading, at: float) -> None:
        """Take the liveness node's value. A stopped program raises an alarm at once."""
        assert self.liveness is not None
        with self._lock:
            self.liveness.take(level.reason if isinstance(level, BadReading) else level, at)
            problem = self.liveness.problem
            if problem is not None and self._outputs:
                # The nodes still read back, but nothing copies them to the terminals.
                self.report_fault(LIVENESS, problem, at, at_once=True)
            if self._is_stopped == (problem is not None):
                return
            self._is_stopped = problem is not None
            if problem is None:
                self.clear_fault(LIVENESS, at)
                self.log_event("info", "plc_running", LIVENESS, "the PLC's program runs again")
            else:
                self.log_event("error", "plc_stopped", LIVENESS, problem)

    def reading(self, tag: str, now: float) -> float | BadQuality:
        """Return a measurement's latest value, or why it is Bad."""
        with self._lock:
            value, at = self._readings.get(tag, (math.nan, -math.inf))
            is_frozen = self.liveness is not None and not self.liveness.is_running
        if is_frozen or now - at > self.max_age:
            return BadQuality.NO_COMMUNICATION
        return value.fault if isinstance(value, BadReading) else value

    def apply(self, values: Mapping[str, float], now: float) -> None:
        with self._lock:
            before = dict(self._targets)
            super().apply(values, now)
            for tag, level in self._targets.items():
                if level != before[tag] and self._latched is None:
                    self._unsent_since.setdefault(tag, now)
            self._drop_late_moves(now)

    def take_writes(self, now: float) -> dict[str, float]:
        """Return the levels to write now. Each must come back as ``wrote`` or ``failed``."""
        with self._lock:
            self.alarm(now)
            self._unsent_since.clear()
            return {
                tag: level
                for tag, level in self._targets.items()
                if level not in (self._written[tag].level, self._written[tag].refused)
            }

    def wrote(self, tag: str, level: float, now: float) -> None:
        """Record a write that the server has accepted."""
        with self._lock:
            written = self._written[tag]
            written.earlier.append((written.level, now + self._tolerance))
            written.level = level
            written.written_at = now
            self.withdraw_confirmation(tag)

    def failed(self, tag: str, level: float, message: str, now: float) -> None:
        """Record a refused or lost write. The alarm lasts until a safe value reads back."""
        with self._lock:
            self._forget(tag, message, now)
            self._written[tag].refused = level

    def read_back(
        self, point: PlcPoint, kind: NodeNumberType | None, level: NodeReading, at: float
    ) -> None:
        """Check what an output's node held at this time. A write may take one time-out to show."""
        tag = point.tag
        written = self._written[tag]
        with self._lock:
            written.refused = None
            while written.earlier and written.earlier[0][1] < at:
                written.earlier.popleft()
            if isinstance(level, BadReading):
                self.report_fault(tag, f"{tag} cannot be read back: {level.reason}", at)
                return
            if written.level is None:
                return
            assert kind is not None  # a number was read, so the node's type is known
            if kind.agrees(point, level, written.level):
                if written.level != point.safe_level or self._was_scanned(written.written_at, at):
                    self.clear_fault(tag, at)
                    self.confirm(tag, written.level)
                    # From now on, the unknown level before the first write is not accepted.
                    written.earlier = deque(each for each in written.earlier if each[0] is not None)
                return
            self.withdraw_confirmation(tag)
            if not any(old is None or kind.agrees(point, level, old) for old, _ in written.earlier):
                held, sent = map(point.value_text, map(point.value_of, (level, written.level)))
                message = f"{point.table.id} holds {held} for {tag}, not the {sent} written"
                self.found_wrong(tag, message, at)
                self._forget(tag, message, at)

    def read_back_due(self, polled_at: float) -> float:
        """Return when a safe value that was written since this poll can first be confirmed."""
        with self._lock:
            levels = self._written.items()
            times = (each.written_at for tag, each in levels if each.level == self._safe[tag])
            due = (at + SCAN_SECONDS for at in times)
            return min((at for at in due if at > polled_at), default=math.inf)

    def link_lost(self, message: str, now: float) -> None:
        """Record that the connection is down: all readings are Bad, and no move can be written."""
        with self._lock:
            self._outage = message
            self._readings.clear()
            if self.liveness is not None:
                self.liveness.link_lost()
            for written in self._written.values():
                written.refused = None
            if self._outputs:
                self.report_fault(_LINK, message, now)

    def link_open(self, now: float) -> None:
        """Record that moves can be written again. The outputs have been read back."""
        with self._lock:
            self.clear_fault(_LINK, now)
            self._outage = None

    def sample(self, now: float) -> None:
        """Record a sample. It is healthy if all readings are Good and all outputs under control."""
        with self._lock:
            self.tick = now
            good = not any(isinstance(self.reading(tag, now), BadQuality) for tag in self._inputs)
            if good and self._in_control(now):
                self._healthy_at = now
        self._wake()

    def take_heartbeat(self, now: float) -> bool:
        """Whether the heartbeat is to count now. True once at most for each healthy sample."""
        with self._lock:
            is_recent = now - self._healthy_at <= self._tolerance
            self._healthy_at = -math.inf
            return is_recent and self._in_control(now)

    def latch(self, message: str) -> None:
        with self._lock:
            self._unsent_since.clear()
            super().latch(message)

    def _evaluate(self, point: PlcPoint, kind: NodeNumberType | None, level: float) -> NodeReading:
        value = point.value_of(level)
        plausible = point.table.plausible
        problem = point.reading_problem(level, plausible, (kind.low, kind.high) if kind else ())
        if problem is None:
            self.update_extremes(point.tag, value)
            problem = point.range_problem(value, plausible)
        return value if problem is None else BadReading(BadQuality.SENSOR_FAILURE, problem)

    def _was_scanned(self, written_at: float, at: float) -> bool:
        """Whether the PLC's program has had its turn between a write and a read."""
        has_run = self.liveness is None or self.liveness.ran_after >= written_at
        return has_run and at - written_at >= SCAN_SECONDS

    def _in_control(self, now: float) -> bool:
        return self.alarm(now) is None and not self._faults and self._outage is None

    def _lasting_fault(self, now: float) -> str | None:
        self._drop_late_moves(now)
        # With the link down, no output can be shown to be safe.
        return super()._lasting_fault(now) or (None if self._latched is None else self._outage)

    def _drop_late_moves(self, now: float) -> None:
        for tag, since in list(self._unsent_since.items()):
            if self._outage is not None:
                self.latch(f"a move of {tag} could not be written: {self._outage}")
            elif now - since > self._tolerance:
                self.latch(f"a move of {tag} could not be written within {self._tolerance:g} s")

    def _forget(self, tag: str, message: str, now: float) -> None:
        self._written[tag].level = None
        self.report_fault(tag, message, now, at_once=True)
