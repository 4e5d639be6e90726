"""Another vendor's OPC UA server as a plant."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from plantloop.core.hardware import DriverEvent, Hardware, HardwareAlarm, OutputStatus
from plantloop.core.signals import BadQuality, Signal
from plantloop.hil.drivers.plc.driver import PlcDriver
from plantloop.hil.drivers.plc.points import lay_out
from plantloop.hil.drivers.plc.schema import OpcuaTable
from plantloop.hil.interlock import MAX_DRIVER_EVENTS, NEVER_OPENED


class Plc(Hardware):
    """The nodes of a PLC, a DCS or a gateway.

    Args:
        table: The ``[opcua]`` table.
        signals: The plant's tags. Those that the table does not name are not wired.
        sample_time: Seconds per sample.
        warn: Is told, from another thread, when ``open`` is going to take long.
    """

    def __init__(
        self,
        table: OpcuaTable,
        signals: Sequence[Signal],
        sample_time: float,
        warn: Callable[[str], None] = lambda _: None,
    ) -> None:
        super().__init__(table)
        self.signals = signals
        self.sample_time = sample_time
        self._points = lay_out(table, signals)
        self.wired = frozenset(self._points)
        self._events: deque[DriverEvent] = deque(maxlen=MAX_DRIVER_EVENTS)
        self._worker: PlcDriver | None = None
        self._closed_status = NEVER_OPENED
        self._cancelled = threading.Event()
        self._warn = warn

    def open(self) -> None:
        if self._worker is None:
            worker = self._new_worker()
            worker.start(self._cancelled, self._warn)
            self._worker = worker

    def cancel_open(self) -> None:
        self._cancelled.set()

    def close(self) -> OutputStatus:
        if (worker := self._worker) is not None:
            self._worker = None
            self._closed_status = worker.stop()
        return self._closed_status

    def make_safe(self) -> OutputStatus:
        self._closed_status = self._new_worker().leave_safe()
        return self._closed_status

    def output_status(self) -> OutputStatus:
        worker = self._worker
        return worker.board.output_status(time.monotonic()) if worker else self._closed_status

    def applied_value(self, tag: str, value: float) -> float:
        return worker.applied_value(tag, value) if (worker := self._worker) else value

    def take_extremes(self) -> Mapping[str, tuple[float, float]]:
        return worker.board.take_extremes() if (worker := self._worker) else {}

    def reset(self, batch: int) -> None:
        self.advance(0)

    def advance(self, seconds: float) -> None:
        if worker := self._worker:
            worker.board.sample(time.monotonic())

    def apply(self, inputs: Mapping[str, float]) -> None:
        if worker := self._worker:
            worker.board.apply(inputs, time.monotonic())

    def measure(self) -> Mapping[str, float | BadQuality]:
        worker, now = self._worker, time.monotonic()
        readings: dict[str, float | BadQuality] = {}
        for tag in (signal.tag for signal in self.signals if signal.kind == "measurement"):
            if tag not in self.wired:
                readings[tag] = BadQuality.NOT_WIRED
            else:
                readings[tag] = (
                    worker.board.reading(tag, now) if worker else BadQuality.NO_COMMUNICATION
                )
        return readings

    def heartbeat(self) -> None:
        if worker := self._worker:
            worker.board.heartbeat(time.monotonic())

    def alarm(self) -> HardwareAlarm | None:
        return worker.board.alarm(time.monotonic()) if (worker := self._worker) else None

    def acknowledge(self) -> None:
        if worker := self._worker:
            worker.board.acknowledge(time.monotonic())

    def take_events(self) -> list[DriverEvent]:
        return [self._events.popleft() for _ in range(len(self._events))]

    def _new_worker(self) -> PlcDriver:
        return PlcDriver(self.parameters, self._points, self.sample_time, self._events)
