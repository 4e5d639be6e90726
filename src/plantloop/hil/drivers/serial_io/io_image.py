"""What the plant and its I/O thread share, and the rules for alarms and staleness.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math
import threading
from collections import deque

from plantloop.core.hardware import DriverEvent
from plantloop.core.signals import BadQuality
from plantloop.hil.drivers.serial_io.channel import IoChannel, Reading
from plantloop.hil.drivers.serial_io.timing import HEARTBEAT_TIMEOUT, LineTiming
from plantloop.hil.interlock import Interlock

MAX_UPSETS = 3
UPSET_SECONDS = 3600.0
"""A module whose outputs are upset MAX_UPSETS times within this time raises an alarm."""

_DEFAULT_WATCHDOG = 3.0


class IoImage(Interlock):
    """The state of one connection. Every method may be called from either thread.

    Attributes:
        wake: Set when the I/O thread has something new to do.
        tick: When the last sample was due, or None before the first.
        longest_age: A reading older than this is stale.
    """

    def __init__(self, timing: LineTiming, speed: float, events: deque[DriverEvent]) -> None:
        self.wake = threading.Event()
        self.tick: float | None = None
        self.longest_age = math.inf
        self._speed = speed
        self._stall = timing.stall
        watchdogs = (module.watchdog for module in timing.modules if module.watchdog)
        heartbeat_timeout = HEARTBEAT_TIMEOUT + min(watchdogs, default=_DEFAULT_WATCHDOG)
        outputs = {each.tag: each for module in timing.modules for each in module.outputs}
        super().__init__(outputs, timing.output_tolerance, heartbeat_timeout, events, self.wake.set)
        self._output_modules = {module.name for module in timing.modules if module.outputs}
        self._readings: dict[str, tuple[float | BadQuality, float]] = {}
        self._last_good: dict[str, tuple[float, float]] = {}
        self._restarts: set[str] = set()
        self._upsets = {name: deque[float](maxlen=MAX_UPSETS) for name in self._output_modules}
        self._worked_at = math.inf

    def post(self, channel: IoChannel, level: Reading, at: float) -> None:
        """Take a level that was asked for at this time, and judge it."""
        tag, value = channel.tag, channel.judge(level)
        with self._lock:
            if not isinstance(value, str) and tag in self._last_good:
                earlier, then = self._last_good[tag]
                value = channel.judge_change(value, earlier, (at - then) * self._speed)
            if not isinstance(value, str):
                self.note_reading(tag, value)
                value = channel.range_problem(value, channel.table.plausible) or value
            if isinstance(value, str):
                if self._readings.get(tag, (None,))[0] is not BadQuality.SENSOR_FAILURE:
                    self.log_event("warning", "sensor_fault", tag, f"{tag}: {value}")
                self._readings[tag] = (BadQuality.SENSOR_FAILURE, at)
            else:
                self._readings[tag] = self._last_good[tag] = (value, at)

    def withdraw(self, channel: IoChannel) -> None:
        with self._lock:
            self._readings.pop(channel.tag, None)

    def reading(self, tag: str, now: float) -> float | BadQuality:
        with self._lock:
            value, at = self._readings.get(tag, (BadQuality.NO_COMMUNICATION, now))
        return value if now - at <= self.longest_age else BadQuality.NO_COMMUNICATION

    def target(self, channel: IoChannel, now: float) -> float:
        """Return the level that an output should be at."""
        with self._lock:
            self.alarm(now)
            return self._targets[channel.tag]

    def go_safe(self) -> None:
        """Put the targets at their safe values for good, as the connection ends."""
        with self._lock:
            self._restarts.clear()
            self.latch("the rig is closed")

    def worked(self, now: float) -> None:
        """Take a sign that the I/O thread is not stuck."""
        self._worked_at = now

    def may_feed(self, now: float) -> bool:
        """Whether watchdogs are to be fed. Until the loop first stirs, all outputs are safe.

        A feed reaches every module, so none is sent while one of them is out of control.
        """
        with self._lock:
            alarm = self.alarm(now)
            alive = self._heartbeat_at is None or now - self._heartbeat_at <= HEARTBEAT_TIMEOUT
        return alive and not (alarm and alarm.lasting)

    def tripped(self, module: str, message: str) -> None:
        with self._lock:
            # A trip seen just before a reset must not undo the reset.
            if module not in self._restarts:
                self.latch(message)

    def upset(self, module: str, message: str, now: float) -> None:
        """Count an output that moved by itself. Writing it again is a cure only once or twice."""
        with self._lock:
            times = self._upsets[module]
            times.append(now)
            if len(times) == MAX_UPSETS and now - times[0] <= UPSET_SECONDS:
                self.latch(
                    f"{message}; its outputs were found wrong {MAX_UPSETS} times "
                    f"in {now - times[0]:.0f} s"
                )

    def acknowledge(self, now: float) -> bool:
        with self._lock:
            if cleared := super().acknowledge(now):
                for times in self._upsets.values():
                    times.clear()
                self._restarts = set(self._output_modules)
                self.wake.set()
        return cleared

    def take_restart(self, module: str) -> bool:
        """Whether a reset has asked for this module's trip to be cleared. True only once."""
        with self._lock:
            asked = module in self._restarts
            self._restarts.discard(module)
        return asked

    def _lasting(self, now: float) -> str | None:
        if (trouble := super()._lasting(now)) is not None:
            return trouble
        is_stuck = self._outputs and now - self._worked_at > self._tolerance + self._stall
        return "the rig's driver has stopped working, so no output is written" if is_stuck else None
