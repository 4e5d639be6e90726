"""One module in service: connecting, reading, writing, checking and shutting down."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from plantloop.core.backoff import backoff_delay
from plantloop.hil.drivers.serial_io import diagnosis
from plantloop.hil.drivers.serial_io.ascii_device import AsciiDevice
from plantloop.hil.drivers.serial_io.channel import IoChannel
from plantloop.hil.drivers.serial_io.device import ModuleDevice, ModuleIdentity
from plantloop.hil.drivers.serial_io.errors import (
    BadFrameError,
    CommandRejectedError,
    MismatchError,
    ModuleError,
    OutputChangedError,
    PortError,
    ReplyTimeoutError,
    TrippedError,
)
from plantloop.hil.drivers.serial_io.io_image import IoImage
from plantloop.hil.drivers.serial_io.layout import IoModule
from plantloop.hil.drivers.serial_io.line import SerialLine
from plantloop.hil.drivers.serial_io.modbus_device import ModbusDevice
from plantloop.hil.drivers.serial_io.profiles import AsciiCommandSet
from plantloop.hil.interlock import SCAN_SECONDS

_MAX_BACK_OFF = 2.0
_SLEW_TIMEOUT = 5.0
_SETTLING_SECONDS = 0.3
_MEASURED_ACCURACY = 0.02
# Few and soon: later on, a module with another range may have been put in its place.
_BLIND_TRIES = 3
_BLIND_INTERVAL = 3.0


def make_device(module: IoModule, line: SerialLine) -> ModuleDevice:
    """Return the driver for the module's protocol."""
    if isinstance(module.protocol, AsciiCommandSet):
        return AsciiDevice(module, module.protocol, line)
    return ModbusDevice(module, module.protocol, line)


class _WriteRefusedError(CommandRejectedError):
    """A refused write, which may have moved the output to a limit."""


class ModuleDriver:
    """A module and what is known of it. The I/O thread runs each step through ``attempt``.

    Attributes:
        ready: Whether it is connected. If not, only ``connect`` and ``send_safe`` talk to it.
        armed: Whether its watchdog has been armed.
        retry_at: When to connect again.
        identified_at: When its model, ranges and format were last read.
    """

    def __init__(self, module: IoModule, line: SerialLine, image: IoImage) -> None:
        self.module = module
        self.device = make_device(module, line)
        self.ready = False
        self.armed = False
        self.retry_at = 0.0
        self.identified_at = 0.0
        self._line = line
        self._image = image
        self._identified = False
        self._stored_safe = False
        self._tripped = False
        self._may_clear = False
        self._may_store = module.table.store_safe_values
        self._slew = 0.0
        self._failures = 0
        self._cause: type[ModuleError] | None = None
        self._feed_withheld = False
        self._written: dict[IoChannel, float] = {}
        self._changed_at: dict[IoChannel, float] = {}
        # Earlier levels, each with the time until which it may still be read back.
        self._earlier = {each: deque[tuple[float, float]](maxlen=100) for each in module.outputs}
        # For an output that has been on, the time by which its terminals must be safe again.
        self._safe_by: dict[IoChannel, float] = {}
        self._maybe_on: dict[IoChannel, tuple[int, float]] = {}  # blind tries left, and from when
        checks: list[Callable[[], None]] = [self._check_restart, self._check_trip]
        checks += [self._check_watchdog] * bool(module.watchdog)
        checks += [partial(self._check_output, channel) for channel in module.outputs]
        self._checks = itertools.cycle(checks)

    @property
    def is_readable(self) -> bool:
        """Whether to poll it. A heater that is stuck must not hide the temperature beside it."""
        return self.ready or self._cause is OutputChangedError

    def attempt(self, step: Callable[[], object]) -> bool:
        """Run a step, deal with the module's failure, and return whether it went well."""
        try:
            step()
        except TrippedError:
            self._report_trip()
        except ModuleError as error:
            self.fail(error)
            return False
        return True

    def fail(self, error: ModuleError | PortError) -> None:
        """Take the module out of service until it has connected again."""
        module, now = self.module, time.monotonic()
        was_ready = self.ready
        self.ready = False
        # Noise leaves a module as it was. After anything else it may be another module.
        self._identified &= isinstance(error, BadFrameError) and not self._failures
        self._forget_outputs()
        if not isinstance(error, OutputChangedError):
            for channel in module.inputs:
                self._image.withdraw(channel)
        message = self.describe(error)
        if isinstance(error, OutputChangedError) and was_ready:
            self._image.count_output_change(module.name, message, now)
        if module.outputs:
            at_once = isinstance(error, MismatchError | _WriteRefusedError)
            self._image.report_fault(module.name, message, now, at_once=at_once)
        if isinstance(error, PortError):
            self.retry_at = now
            return
        if type(error) is not self._cause:
            self._cause = type(error)
            self._image.log_event("warning", "module_fault", module.name, self.explain(error))
        self.retry_at = now + self._back_off(now)
        self._failures += 1

    def describe(self, error: ModuleError | PortError) -> str:
        link = ": " if isinstance(error, PortError) else " "
        return f"{self.module.name}{link}{error}"

    def explain(self, error: ModuleError) -> str:
        """Describe a failure, and for silence its likely causes."""
        if not isinstance(error, ReplyTimeoutError):
            return self.describe(error)
        causes = "; ".join(diagnosis.silence_causes(self.module, self._line.timing.table))
        return f"{self.describe(error)}. Likely causes: {causes}"

    def connect(self) -> None:
        """Check the module and arm it. Only then may its outputs leave their safe values."""
        self.verify()
        self._arm()
        if not self._tripped:
            behind = [channel for channel in self.module.outputs if self._is_off_target(channel)]
            self._write_and_read_back(behind, safe=False)
        self.poll()
        self.ready = True
        self._image.clear_fault(self.module.name, time.monotonic())
        if self._failures:
            self._image.log_event(
                "info", "module_back", self.module.name, f"{self.module.name} is back"
            )
        self._failures, self._cause, self._feed_withheld = 0, None, False

    def verify(self) -> None:
        """Check the module's settings, and write those outputs that are to be safe."""
        self._identify()
        outputs = self.module.outputs
        if not outputs:
            return
        self._tripped = self.device.tripped()
        if self._tripped and self._may_clear:
            self._clear_trip()
        elif self._tripped:
            self._report_trip()
            for channel in outputs:
                self._check_output(channel)
        else:
            now = time.monotonic()
            resting = [each for each in outputs if self._image.target(each, now) == each.safe_level]
            self._write_and_read_back(resting, safe=True)
        self._may_clear = False
        if not self._stored_safe:
            self._check_stored()

    def restart(self) -> None:
        """Take an operator's reset: connect afresh, with leave to clear a trip."""
        self._may_clear = True
        self.ready = False
        self.retry_at = 0.0

    def poll(self) -> None:
        if self.module.inputs:
            with self._line.turn():
                asked_at = time.monotonic()
            for channel, level in self.device.read().items():
                self._image.post(channel, level, asked_at)

    def is_behind(self, channel: IoChannel) -> bool:
        """Whether an output should be written now."""
        return self.ready and not self._tripped and self._is_off_target(channel)

    def write(self, channel: IoChannel, *, safe: bool = False) -> None:
        with self._line.turn():
            # Looked up only now that the line is ours, so that it is the newest.
            level = channel.safe_level if safe else self._image.target(channel, time.monotonic())
            if level != channel.safe_level:
                self._maybe_on[channel] = (_BLIND_TRIES, -math.inf)
                self._safe_by[channel] = math.inf
                self._image.withdraw_confirmation(channel.tag)
            try:
                self.device.write(channel, channel.sent_level(level))
            except CommandRejectedError as error:
                raise _WriteRefusedError(f"{error}, a write of {channel.tag}") from error
        now = time.monotonic()
        if (before := self._written.get(channel)) != level:
            self._changed_at[channel] = now
            if before is not None:
                self._earlier[channel].append((before, now + self._line.timing.table.timeout))
        self._written[channel] = level
        if level == channel.safe_level:
            self._maybe_on.pop(channel, None)
            if self._safe_by.get(channel) == math.inf:
                slewing = (channel.reach[1] - channel.reach[0]) / (self._slew or math.inf)
                self._safe_by[channel] = now + slewing + _SETTLING_SECONDS

    def left_on(self, by: float) -> list[IoChannel]:
        """Return the outputs that should be safe, may not be, and are due for ``send_safe``."""
        now = time.monotonic()
        return [
            channel
            for channel, (tries, due) in self._maybe_on.items()
            if tries and due <= by and self._image.target(channel, now) == channel.safe_level
        ]

    def send_safe(self, channel: IoChannel) -> None:
        """Write one safe value to a module that fails its checks, whatever comes back.

        It may hear us although we cannot hear it, or refuse only another of its channels.
        """
        tries, _ = self._maybe_on[channel]
        self._maybe_on[channel] = (tries - 1, time.monotonic() + _BLIND_INTERVAL)
        with suppress(ModuleError):
            self.write(channel, safe=True)

    def feed(self) -> None:
        """Feed a watchdog that has no frame of its own. Of all requests, a write is the surest."""
        if not self._tripped:
            self.write(self.module.outputs[0])

    def check(self) -> None:
        """Make the next of the checks that go round: restart, trip, watchdog, each output.

        An output that is going safe does not wait for its turn.
        """
        for channel in self.module.outputs:
            is_safe = self._image.target(channel, time.monotonic()) == channel.safe_level
            if is_safe and not self._image.is_confirmed(channel.tag):
                self._check_if_ready(partial(self._check_output, channel))
        self._check_if_ready(next(self._checks))

    def check_identity(self) -> ModuleIdentity:
        self.identified_at = time.monotonic()
        identity = self.device.identify()
        if identity.problems:
            self._maybe_on.clear()  # our safe level may mean something else to it
            raise MismatchError("; it ".join(identity.problems))
        return identity

    def make_safe(self) -> None:
        """Write the safe values, and read them back."""
        self._identify()
        self._tripped = self.device.tripped()
        if not self._tripped:
            self._write_and_read_back(self.module.outputs, safe=True)
        elif not all(self._has_arrived(each, last_chance=False) for each in self.module.outputs):
            self._clear_trip()

    def closing_watch(self) -> float:
        """Return for how long its outputs must be seen to stay safe at the end."""
        return self._image.closing_watch(
            (each.tag for each in self.module.outputs), time.monotonic()
        )

    def confirm_safe(self, watch: float = 0.0) -> None:
        """Check the safe values at the terminals, and that they stay for ``watch`` seconds."""
        deadline = time.monotonic() + (_SLEW_TIMEOUT if self._slew else _SETTLING_SECONDS)
        for channel in self.module.outputs:
            while not self._has_arrived(channel, last_chance=time.monotonic() > deadline):
                time.sleep(0.05)
        until = time.monotonic() + watch
        while time.monotonic() < until:
            time.sleep(SCAN_SECONDS)
            for channel in self.module.outputs:
                self._has_arrived(channel, last_chance=True)

    def disarm(self) -> None:
        if self.armed:
            self.device.set_watchdog(0)
            self.armed = False

    def _check_if_ready(self, check: Callable[[], None]) -> None:
        with self._line.turn():
            if self.ready:
                check()

    def _clear_trip(self) -> None:
        self._restart_watchdog()
        self.device.clear_trip()
        self._tripped = False
        self._write_and_read_back(self.module.outputs, safe=True)

    def _forget_outputs(self) -> None:
        self._written.clear()
        for channel in self.module.outputs:
            self._image.withdraw_confirmation(channel.tag)

    def _arm(self) -> None:
        seconds = self.module.watchdog
        if seconds is None or self._tripped:
            return
        # It is a stored setting, so it is written only if it differs.
        differs = self.device.watchdog() != seconds
        if differs or not self.armed:
            self._restart_watchdog()
        if differs:
            self.device.set_watchdog(seconds)
            if self.device.watchdog() != seconds:
                raise MismatchError(f"did not take a watchdog time-out of {seconds:g} s")
        self.armed = True

    def _restart_watchdog(self) -> None:
        """Start the watchdog's time afresh, as it may have been running since an earlier run."""
        if self.device.feed_frame:
            self._line.broadcast(self.device.feed_frame)

    def _identify(self) -> None:
        if self._identified:
            return
        self._stored_safe = False
        identity = self.check_identity()
        if identity.slew and not self._slew:
            message = f"{self.module.name} has a slew rate set, which also slows its going safe"
            self._image.log_event("warning", "slew_rate", self.module.name, message)
        self._slew = identity.slew
        if self.module.outputs:
            self.device.restarted()  # from here on, a restart is news
        self._identified = True

    def _check_stored(self) -> None:
        protocol = self.module.protocol
        kinds = protocol.stored if isinstance(protocol, AsciiCommandSet) else ()
        for channel in self.module.outputs:
            stored = self.device.stored(channel)
            if self._may_store and not self._tripped:
                for kind in kinds:
                    if kind not in stored or not channel.agrees(stored[kind], channel.safe_level):
                        self._store(channel, kind)
                stored = self.device.stored(channel)
            if problems := diagnosis.stored_value_problems(self.device, channel, stored):
                if self._tripped:
                    clear = f"~{self.module.table.address:02X}1"
                    problems.append(f"has also tripped its watchdog: send '{clear}' first")
                raise MismatchError("; it ".join(problems))
        # Storing is for the start alone; a tripped module starts with the reset.
        self._may_store &= self._tripped
        self._stored_safe = not self._may_store

    def _store(self, channel: IoChannel, kind: str) -> None:
        self.confirm_safe()
        self.device.store(channel, kind)
        level = channel.level_text(channel.safe_level)
        message = f"stored {level} as the {kind} value of {channel.tag} in {self.module.name}"
        self._image.log_event("info", "stored_value", channel.tag, message)

    def _is_off_target(self, channel: IoChannel) -> bool:
        return self._written.get(channel) != self._image.target(channel, time.monotonic())

    def _write_and_read_back(self, channels: list[IoChannel], *, safe: bool) -> None:
        for channel in channels:
            self.write(channel, safe=safe)
        for channel in channels:
            self._check_output(channel)

    def _check_restart(self) -> None:
        if self.device.restarted():
            raise OutputChangedError("has restarted")

    def _check_trip(self) -> None:
        if self.device.tripped():
            raise TrippedError

    def _check_watchdog(self) -> None:
        if not self._tripped and self.device.watchdog() != self.module.watchdog:
            self._check_trip()
            raise ModuleError("has lost its watchdog setting")

    def _check_output(self, channel: IoChannel) -> None:
        """Read an output back, and confirm it if it holds what was written."""
        if self._tripped:
            self._check_tripped_output(channel)
            return
        level = self.device.commanded(channel)
        if (written := self._written.get(channel)) is None:
            return
        now = time.monotonic()
        age = now - self._changed_at[channel]
        if channel.agrees(level, written):
            is_safe = written == channel.safe_level
            if not is_safe or (self._is_safe_at_terminals(channel) and age >= SCAN_SECONDS):
                self._image.confirm(channel.tag, written)
            return
        self._image.withdraw_confirmation(channel.tag)
        recent = (before for before, until in self._earlier[channel] if now < until)
        if self.ready and any(channel.agrees(level, before) for before in recent):
            return  # some devices take a write over in their next scan
        self._check_trip()
        held, sent = map(channel.output_text, (level, channel.sent_level(written)))
        error = OutputChangedError(f"holds {held} for {channel.tag}, not the {sent} written")
        self._image.found_wrong(channel.tag, self.describe(error), now)
        raise error

    def _check_tripped_output(self, channel: IoChannel) -> None:
        """Confirm that a module's watchdog has set the safe level, or else write that."""
        if self._has_arrived(channel, last_chance=False):
            self._image.confirm(channel.tag, channel.safe_level)
        else:
            # It takes no write while tripped. The alarm stays latched on our side.
            self._clear_trip()

    def _is_safe_at_terminals(self, channel: IoChannel) -> bool:
        """Whether an output has got back to its safe level. It raises once that is overdue."""
        if channel not in self._safe_by:
            return True
        if self._has_arrived(channel, last_chance=time.monotonic() > self._safe_by[channel]):
            del self._safe_by[channel]
            return True
        return False

    def _report_trip(self) -> None:
        if not self._tripped or self._written:
            self._forget_outputs()
        self._tripped = True
        self._image.tripped(self.module.name, self.describe(TrippedError()))

    def _has_arrived(self, channel: IoChannel, *, last_chance: bool) -> bool:
        present = self.device.present(channel)
        level = self.device.commanded(channel) if present is None else present
        if channel.agrees(level, channel.safe_level):
            return True
        # A measured level is not exact. But one that slews may simply not be there yet.
        if present is not None and channel.range and (last_chance or not self._slew):
            accuracy = _MEASURED_ACCURACY * (channel.reach[1] - channel.reach[0])
            if abs(level - channel.safe_level) <= accuracy:
                return True
        if last_chance:
            raise MismatchError(
                f"has {channel.tag} at {channel.output_text(level)}, not at its safe "
                f"{channel.output_text(channel.safe_level)}"
            )
        return False

    def _back_off(self, now: float) -> float:
        alarm = self._image.alarm(now)
        if self.armed and self._failures and alarm and alarm.lasting and not self._feed_withheld:
            # Some watchdogs are fed by any request. Keep quiet once, so that this one can act.
            self._feed_withheld = True
            return self.module.table.watchdog + 0.5
        if not self._failures:
            return 0.0
        return self._line.timing.table.timeout + backoff_delay(self._failures, 0.1, _MAX_BACK_OFF)
