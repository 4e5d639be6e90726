"""The I/O of one connection, from opening the port to leaving the rig safe."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from plantloop.core.backoff import backoff_delay
from plantloop.core.errors import InputError, describe
from plantloop.core.hardware import CONFIRMED, OutputStatus
from plantloop.hil import poll_schedule
from plantloop.hil.drivers.serial_io import diagnosis
from plantloop.hil.drivers.serial_io.errors import (
    MismatchError,
    ModuleError,
    PortError,
    ReplyTimeoutError,
)
from plantloop.hil.drivers.serial_io.io_image import IoImage
from plantloop.hil.drivers.serial_io.line import SerialLine
from plantloop.hil.drivers.serial_io.module_driver import ModuleDriver
from plantloop.hil.drivers.serial_io.timing import LineTiming
from plantloop.hil.interlock import SCAN_SECONDS

_CHECK_INTERVAL = 0.25
_CHECK_ROOM = 0.05
_IDENTIFY_INTERVAL = 5.0
_REOPEN_INTERVALS = (0.1, 1.0)
_TRIES = 3


class SerialDriver:
    """``start`` runs on the caller's thread. From then on, one thread of its own has the port.

    Feeds and writes go before every exchange. Polls, checks and reconnections take their turns
    in the order in which they fall due.
    """

    def __init__(self, timing: LineTiming, board: IoImage, period: float) -> None:
        self._timing = timing
        self._board = board
        self._period = period
        self._line = SerialLine(timing)
        self._line.urgent = self._feed_and_write
        # Outputs first, so that they are safe whatever is wrong with an input.
        modules = sorted(timing.modules, key=lambda module: not module.outputs)
        self._module_drivers = [ModuleDriver(module, self._line, board) for module in modules]
        self._outputs = [
            module_driver for module_driver in self._module_drivers if module_driver.module.outputs
        ]
        self._thread = threading.Thread(target=self._run, name="rig", daemon=True)
        self._stopping = threading.Event()
        self._final_status = OutputStatus(
            "unconfirmed", "the rig's driver did not finish, so no output is known to be safe"
        )
        self._fed_at = self._polled_at = self._checked_at = -math.inf
        self._poll_seconds = timing.poll
        self._poll_first = False

    def start(self) -> None:
        """Open the port, connect every module, and hand over to the thread.

        Raises:
            InputError: With every module that failed.
        """
        try:
            self._connect_all()
            self._thread.start()
        except BaseException as error:
            for module_driver in self._outputs:
                with suppress(ModuleError, PortError):
                    module_driver.disarm()
            self._line.close()
            if isinstance(error, PortError):
                raise InputError(str(error)) from error
            raise

    def stop(self) -> OutputStatus:
        """Have the thread leave the rig safe, and return whether that is confirmed."""
        self._board.go_safe()
        self._stopping.set()
        self._board.wake.set()
        self._thread.join(30 + 4 * _TRIES * self._timing.stall * (1 + len(self._outputs)))
        return self._final_status

    def leave_safe(self, watch: float) -> OutputStatus:
        """Write the safe values, see them stay for ``watch`` seconds, and close the port."""
        self._board.go_safe()
        try:
            return self._confirm_safe(watch)
        finally:
            self._line.close()

    def _connect_all(self) -> None:
        self._line.open()
        started = time.monotonic()
        # Nothing is armed until every module has passed.
        for step in (ModuleDriver.verify, ModuleDriver.connect):
            problems = [
                module_driver.explain(error)
                for module_driver in self._module_drivers
                if (error := self._retry(module_driver, step, started))
            ]
            if problems:
                raise InputError("\n".join(problems))
        self._poll()
        for module_driver in self._module_drivers:
            for kind, message in diagnosis.cautions(module_driver.module).items():
                self._board.log_event("warning", kind, module_driver.module.name, message)
        if self._poll_seconds > self._period:
            message = (
                f"reading the rig took {self._poll_seconds:.2g} s, which is longer than a sample, "
                f"{self._period:.2g} s; some samples will repeat a reading"
            )
            self._board.log_event("warning", "slow_line", "", message)
        busy = max(self._poll_seconds, self._timing.shortest_period)
        interval = poll_schedule.poll_interval(self._period)
        self._board.longest_age = interval + 2 * busy + self._timing.stall

    def _retry(
        self, module_driver: ModuleDriver, step: Callable[[ModuleDriver], None], started: float
    ) -> ModuleError | None:
        """Try a step a few times, and for as long as the module may be calibrating."""
        tries = 0
        while True:
            try:
                step(module_driver)
            except MismatchError as error:
                return error
            except ModuleError as error:
                tries += 1
                is_early = time.monotonic() - started < module_driver.module.profile.calibration
                if tries >= _TRIES and not (is_early and isinstance(error, ReplyTimeoutError)):
                    return error
            else:
                return None

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    self._work()
                except PortError as error:
                    self._reopen_port(error)
        except Exception as error:
            message = f"the rig's driver failed: {describe(error)}"
            self._board.trouble("", message, time.monotonic(), at_once=True)
        finally:
            self._final_status = self.leave_safe(watch=0.0)

    def _work(self) -> None:
        """Do what is urgent, then the one task that is most overdue, or else wait for it."""
        self._board.wake.clear()
        for module_driver in self._outputs:
            if self._board.take_restart(module_driver.module.name):
                module_driver.restart()
                self._fed_at = -math.inf
        with self._line.turn():
            pass
        poll_at = poll_schedule.next_poll(
            self._polled_at, self._poll_seconds, self._board.tick, self._period
        )
        check_at = self._checked_at + _CHECK_INTERVAL
        if check_at > poll_at - _CHECK_ROOM:
            check_at = max(check_at, poll_at)  # or else the poll would miss its tick
        tasks: list[tuple[float, Callable[[], None]]] = [
            (poll_at, self._poll),
            (check_at, self._check),
        ]
        for module_driver in self._module_drivers:
            if not module_driver.ready:
                tasks.append((module_driver.retry_at, partial(self._reconnect, module_driver)))
        due, task = min(tasks, key=lambda entry: entry[0])
        now = time.monotonic()
        if self._poll_first and poll_at <= now:
            # Several silent modules in a row must not leave the others' readings to go stale.
            task = self._poll
        if due <= now:
            task()
        elif not self._stopping.is_set():
            feed_at = self._fed_at + self._timing.feed_interval
            self._board.wake.wait(min(due, feed_at) - now)

    def _feed_and_write(self) -> None:
        self._feed()
        for module_driver in self._outputs:
            for channel in module_driver.module.outputs:
                if module_driver.is_behind(channel):
                    module_driver.attempt(partial(module_driver.write, channel))
                    self._feed()
        # Last and one at a time, as each may keep the line for a whole failed exchange.
        for module_driver in self._outputs:
            if not module_driver.ready and (channels := module_driver.left_on(time.monotonic())):
                module_driver.send_safe(channels[0])
                self._feed()
                break

    def _feed(self) -> None:
        self._line.settle()
        now = time.monotonic()
        self._board.worked(now)
        if now < self._fed_at + self._timing.feed_interval:
            return
        self._fed_at = now
        if not self._board.may_feed(now):
            return
        armed = [module_driver for module_driver in self._outputs if module_driver.armed]
        for frame in sorted({module_driver.device.feed_frame for module_driver in armed} - {b""}):
            with suppress(ModuleError):  # a bad echo, which the next exchange will report
                self._line.broadcast(frame)
        for module_driver in armed:
            if module_driver.ready and not module_driver.device.feed_frame:
                module_driver.attempt(module_driver.feed)

    def _poll(self) -> None:
        self._polled_at, failures = time.monotonic(), self._line.failures
        self._poll_first = False
        for module_driver in self._module_drivers:
            if module_driver.is_readable:
                module_driver.attempt(module_driver.poll)
        if self._line.failures == failures:
            self._poll_seconds = time.monotonic() - self._polled_at
        # Now, as the next poll is furthest off. Another program may have changed a setting.
        ready = [module_driver for module_driver in self._module_drivers if module_driver.ready]
        oldest = min(ready, key=lambda module_driver: module_driver.identified_at, default=None)
        if oldest and self._polled_at - oldest.identified_at > _IDENTIFY_INTERVAL:
            oldest.attempt(oldest.check_identity)

    def _check(self) -> None:
        self._checked_at = time.monotonic()
        for module_driver in self._outputs:
            module_driver.attempt(module_driver.check)

    def _reconnect(self, module_driver: ModuleDriver) -> None:
        self._poll_first = not module_driver.attempt(module_driver.connect)

    def _reopen_port(self, error: PortError) -> None:
        port = self._timing.table.port
        self._board.log_event("error", "port_lost", port, str(error))
        for module_driver in self._module_drivers:
            module_driver.fail(error)
        retries = 0
        while not self._line.is_open:
            if self._stopping.wait(backoff_delay(retries, *_REOPEN_INTERVALS)):
                return
            retries += 1
            with suppress(PortError):
                self._line.open()
            self._board.worked(time.monotonic())
        self._board.log_event("info", "port_back", port, f"the port {port} is open again")

    def _confirm_safe(self, watch: float) -> OutputStatus:
        # No more feeds: a watchdog is what is left if this fails.
        self._line.urgent = lambda: None
        unconfirmed = dict.fromkeys(sorted(self._outputs, key=lambda each: not each.ready), "")
        # Round after round, so that a dead module delays the others least.
        for _ in range(_TRIES):
            written = [each for each in unconfirmed if self._try(each.make_safe, each, unconfirmed)]
            for module_driver in unconfirmed:
                for channel in module_driver.left_on(math.inf):
                    self._try(partial(module_driver.send_safe, channel), module_driver, {})
            if written:
                time.sleep(SCAN_SECONDS)
            for module_driver in sorted(written, key=ModuleDriver.closing_watch):
                confirm = partial(
                    module_driver.confirm_safe, max(watch, module_driver.closing_watch())
                )
                if self._try(confirm, module_driver, unconfirmed):
                    del unconfirmed[module_driver]
                    self._disarm(module_driver)
        if failures := self._line.failures:
            message = f"{failures} of {self._line.exchanges} requests on the line failed"
            self._board.log_event("info", "line_errors", self._timing.table.port, message)
        doubts = [
            f"{' and '.join(channel.tag for channel in module_driver.module.outputs)} "
            f"may not be safe: {problem}"
            for module_driver, problem in unconfirmed.items()
        ]
        return OutputStatus("unconfirmed", "; ".join(doubts)) if doubts else CONFIRMED

    def _disarm(self, module_driver: ModuleDriver) -> None:
        problems: dict[ModuleDriver, str] = {}
        if not any(self._try(module_driver.disarm, module_driver, problems) for _ in range(_TRIES)):
            message = f"{problems[module_driver]}; its outputs are safe, but its watchdog will trip"
            self._board.log_event(
                "warning", "watchdog_left_armed", module_driver.module.name, message
            )

    def _try(
        self,
        step: Callable[[], None],
        module_driver: ModuleDriver,
        problems: dict[ModuleDriver, str],
    ) -> bool:
        try:
            if not self._line.is_open:
                self._line.open()
            step()
        except (ModuleError, PortError) as error:
            problems[module_driver] = module_driver.describe(error)
            return False
        return True
