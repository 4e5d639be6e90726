"""The serial rig as a plant."""

import time
from collections import deque
from collections.abc import Mapping, Sequence

from plantloop.hil.interlock import MOST_NOTICES
from plantloop.hil.rig.board import Board
from plantloop.hil.rig.checks import check_rig
from plantloop.hil.rig.layout import lay_out
from plantloop.hil.rig.timing import Timing
from plantloop.hil.rig.worker import Worker
from plantloop.hil.schema import RigTable
from plantloop.plant_server.hardware import Alarm, Hardware, Notice
from plantloop.plant_server.signals import Fault, Signal


class Rig(Hardware):
    """I/O modules on one serial line.

    Args:
        table: The ``[rig]`` table, with a real port.
        signals: The plant's tags. Those that the table does not name are not wired.
        sample_time: Simulated seconds per sample.
        speed: Simulated seconds per wall second; above 1 only on the virtual rig.
    """

    def __init__(
        self, table: RigTable, signals: Sequence[Signal], sample_time: float, speed: float
    ) -> None:
        super().__init__(table)
        check_rig(table, signals, None)
        self.signals = signals
        self.sample_time = sample_time
        self.wired = frozenset(tag for module in table.modules for tag in module.channels)
        self._speed = speed
        self._timing = Timing(table, lay_out(table, signals))
        self._notices: deque[Notice] = deque(maxlen=MOST_NOTICES)
        self._board = Board(self._timing, speed, self._notices)
        self._worker: Worker | None = None

    def open(self) -> None:
        if self._worker is not None:
            return
        self._board = Board(self._timing, self._speed, self._notices)
        worker = Worker(self._timing, self._board, self.sample_time / self._speed)
        worker.start()
        self._worker = worker

    def close(self) -> str:
        worker, self._worker = self._worker, None
        return worker.stop() if worker else ""

    def reset(self, batch: int) -> None:
        self._tick()

    def advance(self, seconds: float) -> None:
        self._tick()

    def apply(self, inputs: Mapping[str, float]) -> None:
        if self._worker is not None:
            self._board.apply(inputs, time.monotonic())

    def measure(self) -> Mapping[str, float | Fault]:
        now = time.monotonic()
        tags = (signal.tag for signal in self.signals if signal.kind == "measurement")
        return {tag: self._reading(tag, now) for tag in tags}

    def pulse(self) -> None:
        self._board.pulse(time.monotonic())

    def alarm(self) -> Alarm | None:
        return self._board.alarm(time.monotonic()) if self._worker else None

    def acknowledge(self) -> None:
        if self._worker is not None:
            self._board.acknowledge(time.monotonic())

    def notices(self) -> list[Notice]:
        return [self._notices.popleft() for _ in range(len(self._notices))]

    def _tick(self) -> None:
        self._board.tick = time.monotonic()
        self._board.wake.set()

    def _reading(self, tag: str, now: float) -> float | Fault:
        if tag not in self.wired:
            return Fault.NOT_WIRED
        return self._board.reading(tag, now) if self._worker else Fault.NO_COMMUNICATION
