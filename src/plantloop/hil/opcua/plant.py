"""Another vendor's OPC UA server as a plant."""

import time
from collections import deque
from collections.abc import Mapping, Sequence

from plantloop.hil.interlock import MOST_NOTICES
from plantloop.hil.opcua.points import lay_out
from plantloop.hil.opcua.schema import OpcuaTable
from plantloop.hil.opcua.worker import Worker
from plantloop.plant_server.hardware import Alarm, Hardware, Notice
from plantloop.plant_server.signals import Fault, Signal


class Plc(Hardware):
    """The nodes of a PLC, a DCS or a gateway.

    Args:
        table: The ``[opcua]`` table.
        signals: The plant's tags. Those that the table does not name are not wired.
        sample_time: Seconds per sample.
    """

    def __init__(self, table: OpcuaTable, signals: Sequence[Signal], sample_time: float) -> None:
        super().__init__(table)
        self.signals = signals
        self.sample_time = sample_time
        self._points = lay_out(table, signals)
        self.wired = frozenset(self._points)
        self._notices: deque[Notice] = deque(maxlen=MOST_NOTICES)
        self._worker: Worker | None = None

    def open(self) -> None:
        if self._worker is None:
            worker = Worker(self.parameters, self._points, self.sample_time, self._notices)
            worker.start()
            self._worker = worker

    def close(self) -> str:
        worker, self._worker = self._worker, None
        return worker.stop() if worker else ""

    def reset(self, batch: int) -> None:
        self.advance(0)

    def advance(self, seconds: float) -> None:
        if worker := self._worker:
            worker.board.sample(time.monotonic())

    def apply(self, inputs: Mapping[str, float]) -> None:
        if worker := self._worker:
            worker.board.apply(inputs, time.monotonic())

    def measure(self) -> Mapping[str, float | Fault]:
        worker, now = self._worker, time.monotonic()
        readings: dict[str, float | Fault] = {}
        for tag in (signal.tag for signal in self.signals if signal.kind == "measurement"):
            if tag not in self.wired:
                readings[tag] = Fault.NOT_WIRED
            else:
                readings[tag] = worker.board.reading(tag, now) if worker else Fault.NO_COMMUNICATION
        return readings

    def pulse(self) -> None:
        if worker := self._worker:
            worker.board.pulse(time.monotonic())

    def alarm(self) -> Alarm | None:
        return worker.board.alarm(time.monotonic()) if (worker := self._worker) else None

    def acknowledge(self) -> None:
        if worker := self._worker:
            worker.board.acknowledge(time.monotonic())

    def notices(self) -> list[Notice]:
        return [self._notices.popleft() for _ in range(len(self._notices))]
