"""Puts real hardware at its safe values without a server: for the supervisor, and by hand."""

import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from plantloop.core.errors import describe
from plantloop.core.signals import Signal
from plantloop.hil.interlock import NOT_FINISHED
from plantloop.runtime.failure_times import ATTEMPT_TIMEOUT, RETRY_TIMEOUT, SERVER_TIMEOUT
from plantloop.runtime.output_lock import HardwareInUseError, OutputLock
from plantloop.scenario.loading import Scenario

_RETRY_SECONDS = 0.5


class SafeValueReport(NamedTuple):
    """The result of one attempt.

    Attributes:
        outputs: Every wired actuator.
        problems: The reason, by tag, for each that is not confirmed at its safe value.
        other_owner: The evidence that somebody else has the hardware, if there is any.
    """

    outputs: list[Signal]
    problems: Mapping[str, str]
    other_owner: str | None = None

    @property
    def lines(self) -> list[str]:
        """A sentence for each output, the unconfirmed ones first."""
        lines = []
        for output in sorted(self.outputs, key=lambda each: each.tag not in self.problems):
            value = f"{output.safe:.6g} {output.unit}".rstrip()
            if (problem := self.problems.get(output.tag)) is None:
                lines.append(f"{output.tag} is confirmed at its safe value, {value}")
            else:
                lines.append(f"{output.tag} is not confirmed at its safe value, {value}: {problem}")
        return lines


class SafeValueWriter:
    """Writes and confirms the safe values of a scenario with real hardware.

    The driver is imported at once, so that the attempts need neither the time nor the disk.
    """

    def __init__(self, scenario: Scenario, warn: Callable[[str], None]) -> None:
        self._scenario = scenario
        self._warn = warn
        self._lock = OutputLock(scenario)
        self._write: Callable[[float], Mapping[str, str]]
        if (plc := scenario.hardware.opcua) is not None:
            import plantloop.hil.drivers.plc.safe_writer

            wired = set(plc.nodes)
            self._write = self._write_plc
        else:
            import plantloop.hil.drivers.serial_io.plant  # noqa: F401

            assert scenario.rig is not None
            wired = {tag for module in scenario.rig.modules for tag in module.channels}
            self._write = self._write_rig
        signals = scenario.plan.plant_signals
        self.outputs = [each for each in signals if each.kind == "actuator" and each.tag in wired]

    def attempts(self, owned_at: float = -math.inf) -> Iterator[SafeValueReport]:
        """Yield each attempt's report, until all is confirmed or RETRY_TIMEOUT has passed.

        Args:
            owned_at: The last ``time.time`` at which the run is known to have had the hardware.
        """
        deadline = time.monotonic() + RETRY_TIMEOUT
        reports: queue.SimpleQueue[SafeValueReport] = queue.SimpleQueue()
        # A PLC's heartbeat may have to be watched for a sample first.
        watch = self._scenario.plan.sample_time if self._scenario.hardware.opcua else 0
        try:
            while True:
                # On a thread, as a port's system calls have no time-out.
                age = abs(time.time() - owned_at)
                threading.Thread(target=self._attempt, args=(age, reports), daemon=True).start()
                try:
                    report = reports.get(timeout=ATTEMPT_TIMEOUT + watch)
                except queue.Empty:
                    yield self._failed(NOT_FINISHED.reason)
                    return
                yield report
                if not report.problems or time.monotonic() > deadline:
                    return
                time.sleep(_RETRY_SECONDS)
        finally:
            self._lock.release()

    def _attempt(self, age: float, reports: "queue.SimpleQueue[SafeValueReport]") -> None:
        try:
            self._lock.acquire()
            reports.put(SafeValueReport(self.outputs, self._write(age) if self.outputs else {}))
        except HardwareInUseError as error:
            reports.put(self._failed(str(error))._replace(other_owner=str(error)))
        except Exception as error:
            reports.put(self._failed(describe(error)))

    def _failed(self, problem: str) -> SafeValueReport:
        return SafeValueReport(self.outputs, {each.tag: problem for each in self.outputs})

    def _write_plc(self, age: float) -> Mapping[str, str]:
        from plantloop.hil.drivers.plc.safe_writer import PlcSafeWriter

        plan = self._scenario.plan
        assert self._scenario.hardware.opcua is not None
        writer = PlcSafeWriter(self._scenario.hardware.opcua, plan.plant_signals, plan.sample_time)
        # Another run watches the heartbeat for over a sample before it takes the PLC.
        problems = writer.make_safe(age >= plan.sample_time, self._warn)
        if writer.other_owner is not None:
            raise HardwareInUseError(writer.other_owner)
        return problems

    def _write_rig(self, age: float) -> Mapping[str, str]:
        from plantloop.hil.drivers.serial_io.errors import PortBusyError
        from plantloop.hil.drivers.serial_io.plant import Rig

        plan = self._scenario.plan
        assert self._scenario.rig is not None
        rig = Rig(self._scenario.rig, plan.plant_signals, plan.sample_time, 1)
        try:
            return rig.take_over_safe(was_checked=age < 2 * SERVER_TIMEOUT)
        except PortBusyError as error:
            raise HardwareInUseError(f"{error}; nothing was written") from error
