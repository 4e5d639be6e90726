"""A PLC with an OPC UA server, for a bath. It uses asyncua, and nothing of plantloop."""

import asyncio
import logging
import threading
import time
from functools import cache

from asyncua import Server, ua

from campaign.bath import FULL_POWER, Bath

FULL_COUNTS = 27648

_SCAN = 0.02


@cache
def prepared_server() -> Server:
    """Return the process's one server. Forks inherit its standard nodes, which load slowly."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    server = Server()
    asyncio.run(server.init())
    return server


class Plc:
    """The nodes Temperature (degC), Heater (counts), Beat (the host's) and Scans (its own).

    Args:
        watchdog: Seconds after Beat last changed at which its program switches the heater off.

    Attributes:
        refuses: Whether writes of Heater are refused.
        refused_at: When one first was.
        is_running: Whether its program runs. If not, Temperature and Scans stand still.
    """

    def __init__(self, bath: Bath, watchdog: float | None) -> None:
        self.refuses = False
        self.refused_at: float | None = None
        self.is_running = True
        self._bath = bath
        self._watchdog = watchdog
        self._values = {"Temperature": bath.probe(), "Heater": 0, "Beat": 0, "Scans": 0}
        self._beat_at: float | None = None
        self._server = prepared_server()
        self._loop = asyncio.new_event_loop()
        self.port = self._loop.run_until_complete(self._listen())

    def start(self) -> None:
        """Serve until the process ends."""
        for work in (self._loop.run_forever, self._scan):
            threading.Thread(target=work, daemon=True).start()

    def cut_line(self) -> None:
        """Answer nothing from now on, as when the network cable is pulled."""
        self._loop.call_soon_threadsafe(threading.Event().wait)

    async def _listen(self) -> str:
        server = self._server
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for name in self._values:
            node = ua.NodeId(name, 1)
            variable = await server.nodes.objects.add_variable(node, name, self._read(node).Value)
            await variable.set_writable(name in ("Heater", "Beat"))
            server.set_attribute_value_callback(node, self._read)
        await server.start()
        server.iserver.attribute_service.write = self._write
        return f"opc.tcp://127.0.0.1:{server.bserver.port}"

    def _read(self, node: ua.NodeId, *_: object) -> ua.DataValue:
        kind = ua.VariantType.Float if node.Identifier == "Temperature" else ua.VariantType.Int32
        return ua.DataValue(ua.Variant(self._values[node.Identifier], kind))

    async def _write(self, request: ua.WriteParameters, *_: object, **__: object) -> list:
        items = request.NodesToWrite
        return [ua.StatusCode(self._take(i.NodeId.Identifier, i.Value.Value.Value)) for i in items]

    def _take(self, name: str, value: int) -> str:
        if name == "Beat":
            if value != self._values[name]:
                self._beat_at = time.monotonic()
            self._values[name] = value
        elif name == "Heater":
            if self.refuses:
                self.refused_at = self.refused_at or time.monotonic()
                return "BadDeviceFailure"
            self._set_output(value)
        return "Good"

    def _set_output(self, counts: int, at: float | None = None) -> None:
        if not self._bath.is_stuck:
            self._values["Heater"] = counts
            self._bath.set_power(FULL_POWER * counts / FULL_COUNTS, at)

    def _scan(self) -> None:
        while self.is_running:
            self._values["Temperature"] = self._bath.probe()
            self._values["Scans"] += 1
            is_watching = self._watchdog and self._beat_at
            if is_watching and time.monotonic() - self._beat_at > self._watchdog:
                self._set_output(0, self._beat_at + self._watchdog + _SCAN)
            time.sleep(_SCAN)
