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
    """A PLC, a DCS or a gateway as the plant, through the nodes of its OPC UA server.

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
        self._driver: PlcDriver | None = None
        self._closed_status = NEVER_OPENED
        self._cancelled = threading.Event()
        self._warn = warn

    def open(self) -> None:
        if self._driver is None:
            driver = self._new_driver()
            driver.start(self._cancelled, self._warn)
            self._driver = driver

    def cancel_open(self) -> None:
        self._cancelled.set()

    def close(self) -> OutputStatus:
        if (driver := self._driver) is not None:
            self._driver = None
            self._closed_status = driver.stop()
        return self._closed_status

    def make_safe(self) -> OutputStatus:
        self._closed_status = self._new_driver().leave_safe()
        return self._closed_status

    def output_status(self) -> OutputStatus:
        driver = self._driver
        return driver.image.output_status(time.monotonic()) if driver else self._closed_status

    def applied_value(self, tag: str, value: float) -> float:
        return driver.applied_value(tag, value) if (driver := self._driver) else value

    def take_extremes(self) -> Mapping[str, tuple[float, float]]:
        return driver.image.take_extremes() if (driver := self._driver) else {}

    def reset(self, batch: int) -> None:
        self.advance(0)

    def advance(self, seconds: float) -> None:
        if driver := self._driver:
            driver.image.sample(time.monotonic())

    def apply(self, inputs: Mapping[str, float]) -> None:
        if driver := self._driver:
            driver.image.apply(inputs, time.monotonic())

    def measure(self) -> Mapping[str, float | BadQuality]:
        now = time.monotonic()
        tags = (signal.tag for signal in self.signals if signal.kind == "measurement")
        return {tag: self._reading(tag, now) for tag in tags}

    def heartbeat(self) -> None:
        if driver := self._driver:
            driver.image.heartbeat(time.monotonic())

    def alarm(self) -> HardwareAlarm | None:
        return driver.image.alarm(time.monotonic()) if (driver := self._driver) else None

    def acknowledge(self) -> None:
        if driver := self._driver:
            driver.image.acknowledge(time.monotonic())

    def take_events(self) -> list[DriverEvent]:
        return [self._events.popleft() for _ in range(len(self._events))]

    def _new_driver(self) -> PlcDriver:
        return PlcDriver(self.parameters, self._points, self.sample_time, self._events)

    def _reading(self, tag: str, now: float) -> float | BadQuality:
        if tag not in self.wired:
            return BadQuality.NOT_WIRED
        driver = self._driver
        return driver.image.reading(tag, now) if driver else BadQuality.NO_COMMUNICATION
