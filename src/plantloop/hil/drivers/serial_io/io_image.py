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

MAX_OUTPUT_CHANGES = 3
OUTPUT_CHANGE_WINDOW = 3600.0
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
        self.max_age = math.inf
        self._speed = speed
        self._stall = timing.stall
        watchdogs = (module.watchdog for module in timing.modules if module.watchdog)
        heartbeat_timeout = HEARTBEAT_TIMEOUT + min(watchdogs, default=_DEFAULT_WATCHDOG)
        outputs = {each.tag: each for module in timing.modules for each in module.outputs}
        super().__init__(outputs, timing.output_tolerance, heartbeat_timeout, events, self.wake.set)
        self._output_modules = {module.name for module in timing.modules if module.outputs}
        self._readings: dict[str, tuple[float | BadQuality, float]] = {}
        self._last_good: dict[str, tuple[float, float]] = {}
        self._resets: set[str] = set()
        self._output_changes = {
            name: deque[float](maxlen=MAX_OUTPUT_CHANGES) for name in self._output_modules
        }
        self._alive_at = math.inf

    def post(self, channel: IoChannel, level: Reading, at: float) -> None:
        """Take a level that was asked for at this time, and judge it."""
        tag, value = channel.tag, channel.evaluate(level)
        with self._lock:
            if not isinstance(value, str) and tag in self._last_good:
                earlier, then = self._last_good[tag]
                value = channel.evaluate_change(value, earlier, (at - then) * self._speed)
            if not isinstance(value, str):
                self.update_extremes(tag, value)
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
        return value if now - at <= self.max_age else BadQuality.NO_COMMUNICATION

    def target(self, channel: IoChannel, now: float) -> float:
        """Return the level that an output should be at."""
        with self._lock:
            self.alarm(now)
            return self._targets[channel.tag]

    def go_safe(self) -> None:
        """Put the targets at their safe values for good, as the connection ends."""
        with self._lock:
            self._resets.clear()
            self.latch("the rig is closed")

    def mark_alive(self, now: float) -> None:
        """Take a sign that the I/O thread is not stuck."""
        self._alive_at = now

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
            if module not in self._resets:
                self.latch(message)

    def count_output_change(self, module: str, message: str, now: float) -> None:
        """Count an output that moved by itself. Writing it again is a cure only once or twice."""
        with self._lock:
            times = self._output_changes[module]
            times.append(now)
            if len(times) == MAX_OUTPUT_CHANGES and now - times[0] <= OUTPUT_CHANGE_WINDOW:
                self.latch(
                    f"{message}; its outputs were found wrong {MAX_OUTPUT_CHANGES} times "
                    f"in {now - times[0]:.0f} s"
                )

    def acknowledge(self, now: float) -> bool:
        with self._lock:
            if cleared := super().acknowledge(now):
                for times in self._output_changes.values():
                    times.clear()
                self._resets = set(self._output_modules)
                self.wake.set()
        return cleared

    def take_reset(self, module: str) -> bool:
        """Whether a reset has asked for this module's trip to be cleared. True only once."""
        with self._lock:
            asked = module in self._resets
            self._resets.discard(module)
        return asked

    def _lasting_fault(self, now: float) -> str | None:
        if (fault := super()._lasting_fault(now)) is not None:
            return fault
        is_stuck = self._outputs and now - self._alive_at > self._tolerance + self._stall
        return "the rig's driver has stopped working, so no output is written" if is_stuck else None
