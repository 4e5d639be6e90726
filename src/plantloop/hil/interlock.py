"""Output interlock: forces all outputs safe on a device alarm or a stalled control loop.

It also keeps which outputs have been read back, and the extreme readings for the trips.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

from plantloop.core.hardware import CONFIRMED, DriverEvent, HardwareAlarm, OutputStatus
from plantloop.hil.scaling import ScaledTag

MAX_DRIVER_EVENTS = 1000
SCAN_SECONDS = 0.1
"""A safe value counts as held once it is read back this long after its write. A device's own
program may write over it in its next scan."""
PROBATION_SECONDS = 5.0
"""An output that was found wrong must be right for this long before it is confirmed again."""
NEVER_OPENED = OutputStatus("unconfirmed", "no output has been read back")
NOT_FINISHED = OutputStatus(
    "unconfirmed", "the driver did not finish, so no output is known to be safe"
)

_RECENT_SECONDS = 60.0


def final_status(problems: Mapping[str, str]) -> OutputStatus:
    """Return the status after a shutdown, from the problems of the outputs that may not be safe."""
    reasons = [f"{tags} may not be safe: {problem}" for tags, problem in problems.items()]
    return OutputStatus("unconfirmed", "; ".join(reasons)) if reasons else CONFIRMED


class _DeviceFault(NamedTuple):
    message: str
    alarm_at: float


class Interlock:
    """The target level of each output. Every method may be called from any thread.

    An alarm puts all targets at their safe values and keeps them there. It stays until it is
    acknowledged, even if its cause has passed, so that a brief one cannot go unseen.

    Args:
        outputs: By tag.
        tolerance: Seconds for which a device may fail before the alarm.
        heartbeat_timeout: Seconds for which the control loop may stand still.
        events: Receives the events for the run's record.
        wake: Tells the I/O thread that it has something new to do.

    Attributes:
        tick: When the last sample was due, or None before the first.
    """

    def __init__(
        self,
        outputs: Mapping[str, ScaledTag],
        tolerance: float,
        heartbeat_timeout: float,
        events: deque[DriverEvent],
        wake: Callable[[], None],
    ) -> None:
        self.tick: float | None = None
        self._outputs = outputs
        self._tolerance = tolerance
        self._heartbeat_timeout = heartbeat_timeout
        self._events = events
        self._wake = wake
        self._lock = threading.RLock()
        self._safe = {tag: output.safe_level for tag, output in outputs.items()}
        self._targets = dict(self._safe)
        self._clamped: set[str] = set()
        self._faults: dict[str, _DeviceFault] = {}
        self._latched: str | None = None
        self._heartbeat_at: float | None = None
        self._confirmed: set[str] = set()
        self._found_wrong: dict[str, tuple[float, str]] = {}
        self._extremes: dict[str, tuple[float, float]] = {}

    def log_event(
        self, level: Literal["info", "warning", "error"], kind: str, subject: str, message: str
    ) -> None:
        """Add an event for the run's record."""
        self._events.append(DriverEvent(level, kind, subject, message))

    def apply(self, values: Mapping[str, float], now: float) -> None:
        """Take new values for the outputs, unless there is an alarm."""
        with self._lock:
            wired = {tag: value for tag, value in values.items() if tag in self._outputs}
            for tag, value in wired.items():
                if not math.isfinite(value):
                    self.latch(f"{tag} was given {value}, which cannot be written")
            if self.alarm(now) is None:
                for tag, value in wired.items():
                    self._apply_value(tag, value)
                if self._heartbeat_at is None and self._targets != self._safe:
                    self._heartbeat_at = now
        self._wake()

    def heartbeat(self, now: float) -> None:
        """Record that the control loop is alive."""
        with self._lock:
            self.alarm(now)  # the pause that this heartbeat ends may have been too long
            self._heartbeat_at = now

    def report_fault(self, device: str, message: str, now: float, *, at_once: bool = False) -> None:
        """Report that outputs are out of control. The tolerance runs from the first failure."""
        with self._lock:
            alarm_at = now if at_once else now + self._tolerance
            if device in self._faults:
                alarm_at = min(alarm_at, self._faults[device].alarm_at)
            self._faults[device] = _DeviceFault(message, alarm_at)
            self.alarm(now)

    def clear_fault(self, device: str, now: float) -> None:
        """Report that a device is under control again. An alarm that it caused stays latched."""
        with self._lock:
            self.alarm(now)
            self._faults.pop(device, None)

    def latch(self, message: str) -> None:
        """Raise an alarm that a reset can clear, unless there is one already."""
        with self._lock:
            if self._latched is None:
                self._latched = message
                for tag, level in self._safe.items():
                    self._set_target(tag, level)
                self._wake()

    def confirm(self, tag: str, level: float) -> None:
        """Confirm an output that was read back at this level, if that is still its target."""
        with self._lock:
            if level == self._targets[tag]:
                self._confirmed.add(tag)

    def withdraw_confirmation(self, tag: str) -> None:
        """Record that an output may have moved since it was read back."""
        with self._lock:
            self._confirmed.discard(tag)

    def found_wrong(self, tag: str, message: str, now: float) -> None:
        """Record that an output did not hold what was written, which starts its probation."""
        with self._lock:
            self._confirmed.discard(tag)
            self._found_wrong[tag] = (now, message)

    def closing_watch(self, tags: Iterable[str], now: float) -> float:
        """Return the seconds for which these outputs must be seen to stay safe at the end."""
        with self._lock:
            times = (self._found_wrong[tag][0] for tag in tags if tag in self._found_wrong)
            return PROBATION_SECONDS if any(now - at < _RECENT_SECONDS for at in times) else 0.0

    def is_confirmed(self, tag: str) -> bool:
        """Whether an output has been read back at its target."""
        with self._lock:
            return tag in self._confirmed

    def output_status(self, now: float) -> OutputStatus:
        """Return whether every output has been read back at its target, and is under control."""
        with self._lock:
            alarm = self.alarm(now)
            failures = [alarm.message] if alarm and alarm.lasting else []
            failures += [each.message for each in self._faults.values()]
            wrong = self._found_wrong.values()
            failures += [message for at, message in wrong if now - at < PROBATION_SECONDS]
            if self._outputs and failures:
                return OutputStatus("unconfirmed", failures[0])
            if unread := [tag for tag in self._outputs if tag not in self._confirmed]:
                return OutputStatus("pending", f"{' and '.join(unread)}: not yet read back")
        return CONFIRMED

    def update_extremes(self, tag: str, value: float) -> None:
        """Keep a reading for the trips, so that one between two of their checks counts too."""
        with self._lock:
            low, high = self._extremes.get(tag, (value, value))
            self._extremes[tag] = (min(low, value), max(high, value))

    def take_extremes(self) -> dict[str, tuple[float, float]]:
        """Hand over each tag's lowest and highest reading since the last call."""
        with self._lock:
            extremes = self._extremes
            self._extremes = {}
        return extremes

    def alarm(self, now: float) -> HardwareAlarm | None:
        """Latch any alarm that is due, and return the present one, a lasting one first."""
        with self._lock:
            if (lasting := self._lasting_fault(now)) is not None:
                self.latch(lasting)
                return HardwareAlarm(lasting, lasting=True)
            pause = 0 if self._heartbeat_at is None else now - self._heartbeat_at
            if self._outputs and pause > self._heartbeat_timeout:
                self.latch(f"the control loop stood still for over {self._heartbeat_timeout:g} s")
            return None if self._latched is None else HardwareAlarm(self._latched, lasting=False)

    def acknowledge(self, now: float) -> bool:
        """Clear an alarm that is not lasting, and return whether there was one."""
        with self._lock:
            alarm = self.alarm(now)
            if alarm is None or alarm.lasting:
                return False
            self._latched = None
            self._heartbeat_at = self._heartbeat_at and now
        return True

    def _lasting_fault(self, now: float) -> str | None:
        """Return the first device fault that has outlasted its tolerance."""
        overdue = (each.message for each in self._faults.values() if now >= each.alarm_at)
        return next(overdue, None)

    def _set_target(self, tag: str, level: float) -> None:
        if level != self._targets[tag]:
            self._targets[tag] = level
            self._confirmed.discard(tag)

    def _apply_value(self, tag: str, value: float) -> None:
        output = self._outputs[tag]
        level = output.level_of(value)
        self._set_target(tag, level)
        if not output.produces(value) and tag not in self._clamped:
            self._clamped.add(tag)
            limit = output.value_text(output.value_of(level))
            message = f"{tag} was asked for {value:.6g}, but its output ends at {limit}"
            self.log_event("warning", "output_clamped", tag, message)
