"""The I/O image of a serial line: latest readings and output targets, and the rules for alarms.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math
import threading
from collections import deque
from collections.abc import Iterable

from plantloop.core.hardware import DriverEvent
from plantloop.core.signals import BadQuality
from plantloop.hil.drivers.serial_io.channel import IoChannel, Reading
from plantloop.hil.drivers.serial_io.timing import HEARTBEAT_TIMEOUT, LineTiming
from plantloop.hil.interlock import Interlock

MAX_OUTPUT_CHANGES = 3
OUTPUT_CHANGE_WINDOW = 3600.0
"""Outputs that are found wrong MAX_OUTPUT_CHANGES times in this many seconds raise an alarm."""

_DEFAULT_WATCHDOG = 3.0


class IoImage(Interlock):
    """The state that the plant and the I/O thread share. Either may call every method.

    Attributes:
        wake: Set when the I/O thread has something new to do.
        max_age: A reading older than this is stale.
    """

    def __init__(self, timing: LineTiming, speed: float, events: deque[DriverEvent]) -> None:
        self.wake = threading.Event()
        self.max_age = math.inf
        self._speed = speed
        self._stall = timing.stall
        watchdogs = (module.watchdog for module in timing.modules if module.watchdog)
        heartbeat_timeout = HEARTBEAT_TIMEOUT + min(watchdogs, default=_DEFAULT_WATCHDOG)
        outputs = {each.tag: each for module in timing.modules for each in module.outputs}
        super().__init__(outputs, timing.output_tolerance, heartbeat_timeout, events, self.wake.set)
        self._readings: dict[str, tuple[float | BadQuality, float]] = {}
        self._last_good: dict[str, tuple[float, float]] = {}
        self._resets: set[str] = set()
        names = (module.name for module in timing.modules if module.outputs)
        self._output_changes = {name: deque[float](maxlen=MAX_OUTPUT_CHANGES) for name in names}
        self._alive_at = math.inf

    def post(self, channel: IoChannel, level: Reading, at: float) -> None:
        """Evaluate and store a level that was requested at this time."""
        tag = channel.tag
        value = channel.evaluate(level)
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

    def withdraw_readings(self, channels: Iterable[IoChannel]) -> None:
        """Make these inputs Bad until they are read again."""
        with self._lock:
            for channel in channels:
                self._readings.pop(channel.tag, None)

    def reading(self, tag: str, now: float) -> float | BadQuality:
        """Return a measurement's latest value, or why it is Bad."""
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
        """Record that the I/O thread is not stuck."""
        self._alive_at = now

    def may_feed(self, now: float) -> bool:
        """Whether to feed the module watchdogs.

        They are fed before the first heartbeat too, as all outputs are then safe. A feed reaches
        every module, so none is sent while one of them is out of control.
        """
        with self._lock:
            alarm = self.alarm(now)
            alive = self._heartbeat_at is None or now - self._heartbeat_at <= HEARTBEAT_TIMEOUT
        return alive and not (alarm and alarm.lasting)

    def tripped(self, module: str, message: str) -> None:
        """Raise the alarm for a module whose watchdog has tripped."""
        with self._lock:
            # A trip seen just before a reset must not undo the reset.
            if module not in self._resets:
                self.latch(message)

    def count_output_change(self, module: str, message: str, now: float) -> None:
        """Count an output that changed by itself, and raise the alarm if that keeps happening."""
        with self._lock:
            times = self._output_changes[module]
            times.append(now)
            if len(times) == MAX_OUTPUT_CHANGES and now - times[0] <= OUTPUT_CHANGE_WINDOW:
                count = f"{MAX_OUTPUT_CHANGES} times in {now - times[0]:.0f} s"
                self.latch(f"{message}; its outputs were found wrong {count}")

    def acknowledge(self, now: float) -> bool:
        with self._lock:
            if cleared := super().acknowledge(now):
                for times in self._output_changes.values():
                    times.clear()
                self._resets = set(self._output_changes)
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
