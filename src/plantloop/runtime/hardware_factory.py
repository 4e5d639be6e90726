"""Builds a scenario's hardware for the server, with the virtual rig's process behind it."""

import queue
from collections.abc import Mapping
from typing import Any

from plantloop.core.errors import InputError
from plantloop.core.hardware import DriverEvent, Hardware, HardwareAlarm, OutputStatus
from plantloop.core.logs import Log
from plantloop.core.signals import BadQuality
from plantloop.hil.drivers.plc.plant import Plc
from plantloop.hil.drivers.serial_io.plant import Rig
from plantloop.hil.rig_schema import RigTable
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_process import ChildProcess
from plantloop.scenario.loading import Scenario

_START_SECONDS = 60.0


def build_hardware(scenario: Scenario, folder: RunFolder, log: Log) -> Hardware:
    """Return the hardware, not yet open, of a scenario in which nothing stands in its way."""
    if (table := scenario.hardware.opcua) is not None:
        return Plc(table, scenario.plan.signals, scenario.plan.sample_time, log.warning)
    assert scenario.rig is not None
    if scenario.hardware.is_real:
        return _rig(scenario, scenario.rig)
    return RigOnVirtualLine(scenario, folder, log)


def _rig(scenario: Scenario, table: RigTable) -> Rig:
    plan = scenario.plan
    assert plan.speed is not None
    signals = [signal for signal in plan.signals if signal.kind != "setpoint"]
    return Rig(table, signals, plan.sample_time, plan.speed)


class RigOnVirtualLine(Hardware):
    """The real drivers on the line of a virtual rig, whose process starts when it is first opened.

    That process lives on through swaps, as a rig would, and ends with the server.
    """

    def __init__(self, scenario: Scenario, folder: RunFolder, log: Log) -> None:
        assert scenario.rig is not None
        self._scenario, self._table, self._folder, self._log = scenario, scenario.rig, folder, log
        self._rig = _rig(scenario, self._table)
        self.signals, self.sample_time = self._rig.signals, self._rig.sample_time
        self.wired = self._rig.wired
        self._child: ChildProcess | None = None
        self._batch: int | None = None

    def open(self) -> None:
        self._started_rig().open()

    def close(self) -> OutputStatus:
        return self._rig.close()

    def make_safe(self) -> OutputStatus:
        return self._started_rig().make_safe()

    def output_status(self) -> OutputStatus:
        return self._rig.output_status()

    def applied_value(self, tag: str, value: float) -> float:
        return self._rig.applied_value(tag, value)

    def take_extremes(self) -> Mapping[str, tuple[float, float]]:
        return self._rig.take_extremes()

    def release(self) -> None:
        if self._child is not None:
            self._child.ask_to_stop()
            self._child.end(2)

    def reset(self, batch: int) -> None:
        # Between batches somebody would charge a real reactor anew.
        if self._batch not in (None, batch):
            self._send("reset")
        self._batch = batch
        self._rig.reset(batch)

    def inject(self, fault: str, active: bool) -> None:
        kind, *words = fault.split()
        place = [word for word in words if word.startswith(("module=", "tag="))]
        self._send(fault if active else " ".join(["clear", kind, *place]))

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._rig.apply(inputs)

    def measure(self) -> Mapping[str, float | BadQuality]:
        return self._rig.measure()

    def advance(self, seconds: float) -> None:
        self._rig.advance(seconds)

    def heartbeat(self) -> None:
        self._rig.heartbeat()

    def alarm(self) -> HardwareAlarm | None:
        return self._rig.alarm()

    def acknowledge(self) -> None:
        self._rig.acknowledge()

    def take_events(self) -> list[DriverEvent]:
        return self._rig.take_events()

    def _started_rig(self) -> Rig:
        if self._child is None:
            self._rig = _rig(self._scenario, self._table.model_copy(update={"port": self._start()}))
        return self._rig

    def _send(self, command: str) -> None:
        if self._child is not None:
            self._child.send(command=command)

    def _start(self) -> str:
        inbox: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        child = ChildProcess(
            ["rig", str(self._folder.path.absolute())], inbox.put, self._log.warning
        )
        self._log.debug("started a process", role="rig", pid=child.pid)
        try:
            message = inbox.get(timeout=_START_SECONDS)
        except queue.Empty:
            message = {}
        if "listening" not in message:
            child.end()
            raise InputError(message.get("refused", "the virtual rig did not start"))
        self._child = child
        return str(message["listening"])
