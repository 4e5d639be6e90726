"""The set-up of one case: a rig and a scenario, drawn from a seed."""

import random
from dataclasses import dataclass
from typing import Any, Self

from campaign.modbus_rig import HEATER_UNIT, SENSOR_UNIT
from campaign.plc import FULL_COUNTS

TRIP = 90
STUCK_READING = "span(temperature, 4) == 0 and heater > 10"

_TWIN = {"model": "user_code.py:Twin", "twin": True}
_SIGNALS = {
    "temperature": {"kind": "measurement", "unit": "degC", "range": [0, 150]},
    "heater": {"kind": "actuator", "unit": "W", "range": [0, 500], "safe": 0},
}


@dataclass(frozen=True)
class Setup:
    """The choices that vary. Times are seconds.

    Attributes:
        source: ``rig`` or ``opcua``.
        law: ``pid``, ``sawtooth``, or ``client`` for an OPC UA client that writes the heater.
        limit: The high limit of ``pid``, W.
        guard: ``runaway``, or ``span`` for the trip on a stuck reading.
        watchdog: The time-out of the heater's module, if the hardware has a watchdog.
        lead_time: How long the heater is on before the fault.
    """

    source: str
    law: str
    sample_time: float
    every: int
    watchdog_samples: int
    restarts: int
    limit: int
    trip_delay: float
    guard: str
    within: int
    twin: bool
    baudrate: int
    timeout: float
    watchdog: float | None
    reads_feed: bool
    counts: tuple[int, int]
    sends_float: bool
    lead_time: float

    @classmethod
    def draw(cls, seed: int, has_watchdog: bool) -> Self:
        """Return the set-up of a seed."""
        draw = random.Random(seed)
        watchdog = draw.choice([1.5, 2, 3, 4])
        return cls(
            source="rig",
            law=draw.choice(["pid", "sawtooth"]),
            sample_time=draw.choice([0.25, 0.4, 0.5, 1, 1.5]),
            every=draw.choice([1, 1, 2]),
            watchdog_samples=draw.choice([2, 3]),
            restarts=draw.choice([0, 5]),
            limit=draw.randint(350, 500),
            trip_delay=draw.choice([0, 0, 1, 1.7]),
            guard="runaway",
            within=draw.choice([4, 5, 6]),
            twin=draw.random() < 0.1,
            baudrate=draw.choice([9600, 19200, 115200]),
            timeout=draw.choice([0.2, 0.3, 0.5]),
            watchdog=watchdog if has_watchdog else None,
            reads_feed=draw.random() < 0.5,
            counts=draw.choice([(0, 4095), (4000, 20000), (0, 1000)]),
            sends_float=draw.random() < 0.3,
            lead_time=draw.uniform(0.5, 3),
        )

    @property
    def full_power(self) -> float:
        """The power from which the runaway guard counts, W."""
        return self.limit if self.law == "pid" else 250

    @property
    def plc_watchdog(self) -> float | None:
        """The time-out of the PLC's watchdog: three samples, as docs/plc.md has it."""
        return self.watchdog and 3 * self.sample_time

    def scenario(self, port: str) -> dict[str, Any]:
        """Return the scenario's tables."""
        return {
            "plant": {"source": self.source} | (_TWIN if self.twin else {"signals": _SIGNALS}),
            "clock": {"sample_time": self.sample_time},
            self.source: self._rig(port) if self.source == "rig" else self._plc(port),
            "setpoints": {"temperature": 70},
            "controllers": self._controllers(),
            "safety": self._safety(),
        }

    def _rig(self, port: str) -> dict[str, Any]:
        tenths = {"type": "int16", "signal": [0, 1000], "value": [0, 100]}
        probe = {"register": 0} | ({"type": "float32"} if self.sends_float else tenths)
        sensor = {"profile": "modbus", "address": SENSOR_UNIT, "channels": {"temperature": probe}}
        output = {"signal": self.counts, "register" if self.watchdog is None else "channel": 0}
        heater = {"profile": "modbus", "address": HEATER_UNIT, "channels": {"heater": output}}
        if self.watchdog is not None:
            heater |= {"profile": "m-7024", "protocol": "modbus", "watchdog": self.watchdog}
        line = {"port": port, "baudrate": self.baudrate, "timeout": self.timeout}
        return line | {"modules": [sensor, heater]}

    def _plc(self, endpoint: str) -> dict[str, Any]:
        heater = {"id": "ns=1;s=Heater", "signal": [0, FULL_COUNTS]}
        table = {"endpoint": endpoint, "timeout": 0.5 + self.timeout}
        table |= {"liveness": "ns=1;s=Scans", "liveness_timeout": self.within / 2}
        table["nodes"] = {"temperature": "ns=1;s=Temperature", "heater": heater}
        return table | ({"heartbeat": "ns=1;s=Beat"} if self.watchdog else {})

    def _controllers(self) -> list[dict[str, Any]]:
        table = {"name": "heat", "law": "user_code.py:Sawtooth", "every": self.every}
        if self.law == "pid":
            # Its low limit keeps the heater on, so that only the protection switches it off.
            table |= {"law": "pid", "measurement": "temperature", "actuator": "heater"}
            table |= {"gain": 12, "integral_time": 4, "limits": [50, self.limit]}
        return [] if self.law == "client" else [table]

    def _safety(self) -> dict[str, Any]:
        trips = [{"measurement": "temperature", "above": TRIP, "delay": self.trip_delay}]
        guard = {"measurement": "temperature", "actuator": "heater", "within": self.within}
        guard |= {"change": 0.3} | ({} if self.law == "pid" else {"above": self.full_power})
        if self.guard == "span":
            trips.append({"when": STUCK_READING, "delay": self.trip_delay})
        return {
            "watchdog_samples": self.watchdog_samples,
            "restarts": self.restarts,
            "manual_timeout": 3,
            "trips": trips,
            "runaway": [guard] if self.guard == "runaway" else [],
        }
