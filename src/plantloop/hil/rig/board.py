"""What the plant and its I/O thread share, and the rules for alarms and staleness.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import Literal, NamedTuple

from plantloop.hil.rig.channel import Channel, Reading
from plantloop.hil.rig.timing import PULSE_PATIENCE, Timing
from plantloop.plant_server.hardware import Alarm, Notice
from plantloop.plant_server.signals import Fault

_DEFAULT_WATCHDOG = 3.0


class _Trouble(NamedTuple):
    message: str
    alarm_at: float


class Board:
    """The state of one connection. Every method may be called from either thread.

    An alarm puts all targets at their safe values and keeps them there. It stays until it is
    acknowledged, even if its cause has passed, so that a brief one cannot go unseen.

    Attributes:
        wake: Set when the I/O thread has something new to do.
        tick: When the last sample was due, or None before the first.
        longest_age: A reading older than this is stale.
    """

    def __init__(self, timing: Timing, speed: float, notices: deque[Notice]) -> None:
        self.wake = threading.Event()
        self.tick: float | None = None
        self.longest_age = math.inf
        self._speed = speed
        self._tolerance = timing.output_tolerance
        self._stall = timing.stall
        watchdogs = (module.watchdog for module in timing.modules if module.watchdog)
        self._pulse_limit = PULSE_PATIENCE + min(watchdogs, default=_DEFAULT_WATCHDOG)
        self._lock = threading.RLock()
        self._notices = notices
        self._outputs = {each.tag: each for module in timing.modules for each in module.outputs}
        self._output_modules = {module.name for module in timing.modules if module.outputs}
        self._safe = {tag: channel.safe_level for tag, channel in self._outputs.items()}
        self._targets = dict(self._safe)
        self._clamped: set[str] = set()
        self._readings: dict[str, tuple[float | Fault, float]] = {}
        self._last_good: dict[str, tuple[float, float]] = {}
        self._troubles: dict[str, _Trouble] = {}
        self._latched = ""
        self._restarts: set[str] = set()
        self._pulse_at: float | None = None
        self._worked_at = math.inf

    def note(
        self, level: Literal["info", "warning", "error"], kind: str, subject: str, message: str
    ) -> None:
        self._notices.append(Notice(level, kind, subject, message))

    def post(self, channel: Channel, level: Reading, at: float) -> None:
        """Take a level that was asked for at this time, and judge it."""
        tag, value = channel.tag, channel.judge(level)
        with self._lock:
            if not isinstance(value, str) and tag in self._last_good:
                earlier, then = self._last_good[tag]
                value = channel.judge_change(value, earlier, (at - then) * self._speed)
            if isinstance(value, str):
                if self._readings.get(tag, (None,))[0] is not Fault.SENSOR_FAILURE:
                    self.note("warning", "sensor_fault", tag, f"{tag}: {value}")
                self._readings[tag] = (Fault.SENSOR_FAILURE, at)
            else:
                self._readings[tag] = self._last_good[tag] = (value, at)

    def withdraw(self, channel: Channel) -> None:
        with self._lock:
            self._readings.pop(channel.tag, None)

    def reading(self, tag: str, now: float) -> float | Fault:
        with self._lock:
            value, at = self._readings.get(tag, (Fault.NO_COMMUNICATION, now))
        return value if now - at <= self.longest_age else Fault.NO_COMMUNICATION

    def apply(self, values: Mapping[str, float], now: float) -> None:
        """Take new values for the outputs, unless there is an alarm."""
        with self._lock:
            wired = {tag: value for tag, value in values.items() if tag in self._outputs}
            for tag, value in wired.items():
                if not math.isfinite(value):
                    self._latch(f"{tag} was given {value}, which cannot be written")
            if self.alarm(now) is None:
                for tag, value in wired.items():
                    self._aim(self._outputs[tag], value)
                if self._pulse_at is None and self._targets != self._safe:
                    self._pulse_at = now
        self.wake.set()

    def target(self, channel: Channel, now: float) -> float:
        """Return the level that an output should be at."""
        with self._lock:
            self.alarm(now)
            return self._targets[channel.tag]

    def go_safe(self) -> None:
        """Put the targets at their safe values for good, as the connection ends."""
        with self._lock:
            self._restarts.clear()
            self._latch("the rig is closed")

    def pulse(self, now: float) -> None:
        with self._lock:
            self.alarm(now)  # the pause that this pulse ends may have been too long
            self._pulse_at = now

    def worked(self, now: float) -> None:
        """Take a sign that the I/O thread is not stuck."""
        self._worked_at = now

    def may_feed(self, now: float) -> bool:
        """Whether watchdogs are to be fed. Until the loop first stirs, all outputs are safe.

        A feed reaches every module, so none is sent while one of them is out of control.
        """
        with self._lock:
            alarm = self.alarm(now)
            alive = self._pulse_at is None or now - self._pulse_at <= PULSE_PATIENCE
        return alive and not (alarm and alarm.lasting)

    def trouble(self, module: str, message: str, now: float, *, at_once: bool = False) -> None:
        """Report that an output module has failed. The tolerance runs from its first failure."""
        with self._lock:
            alarm_at = now if at_once else now + self._tolerance
            if module in self._troubles:
                alarm_at = min(alarm_at, self._troubles[module].alarm_at)
            self._troubles[module] = _Trouble(message, alarm_at)
            self.alarm(now)

    def recovered(self, module: str, now: float) -> None:
        with self._lock:
            self.alarm(now)
            self._troubles.pop(module, None)

    def tripped(self, module: str, message: str) -> None:
        with self._lock:
            # A trip seen just before a reset must not undo the reset.
            if module not in self._restarts:
                self._latch(message)

    def alarm(self, now: float) -> Alarm | None:
        with self._lock:
            lasting = [each.message for each in self._troubles.values() if now >= each.alarm_at]
            if self._outputs and now - self._worked_at > self._tolerance + self._stall:
                lasting.append("the rig's driver has stopped working, so no output is written")
            if lasting:
                self._latch(lasting[0])
                return Alarm(lasting[0], lasting=True)
            pause = 0 if self._pulse_at is None else now - self._pulse_at
            if self._outputs and pause > self._pulse_limit:
                self._latch(f"the control loop stood still for over {self._pulse_limit:g} s")
            return Alarm(self._latched, lasting=False) if self._latched else None

    def acknowledge(self, now: float) -> None:
        with self._lock:
            alarm = self.alarm(now)
            if alarm is None or alarm.lasting:
                return
            self._latched = ""
            self._restarts = set(self._output_modules)
            self._pulse_at = self._pulse_at and now
        self.wake.set()

    def take_restart(self, module: str) -> bool:
        """Whether a reset has asked for this module's trip to be cleared. True only once."""
        with self._lock:
            asked = module in self._restarts
            self._restarts.discard(module)
        return asked

    def _latch(self, message: str) -> None:
        if not self._latched:
            self._latched = message
            self._targets = dict(self._safe)
            self.wake.set()

    def _aim(self, channel: Channel, value: float) -> None:
        tag = channel.tag
        level = self._targets[tag] = channel.level_of(value)
        if not channel.produces(value) and tag not in self._clamped:
            self._clamped.add(tag)
            limit = channel.value_text(channel.value_of(level))
            message = f"{tag} was asked for {value:.6g}, but its output ends at {limit}"
            self.note("warning", "output_clamped", tag, message)
