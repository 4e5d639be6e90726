"""A standard OPC UA client that knows only the NodeIds."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress

from asyncua import Client, ua

from support.commands import TIMEOUT


class StandardClient:
    def __init__(self, client, namespace):
        self.client = client
        self.namespace = namespace

    def node(self, name=""):
        return self.client.get_node(f"ns={self.namespace};s=Plant" + (name and f".{name}"))

    async def read(self, name):
        return await self.node(name).read_value()

    async def read_all(self, *names):
        """Return the data values of one Read."""
        return await self.client.read_attributes([self.node(name) for name in names])

    async def write(self, *items):
        """Write pairs of a name and a value or variant in one request, and name each result."""
        values = [
            ua.WriteValue(self.node(name).nodeid, ua.AttributeIds.Value, None, ua.DataValue(value))
            for name, value in items
        ]
        results = await self.client.uaclient.write(ua.WriteParameters(values))
        return [result.name for result in results]

    async def call(self, method, *arguments):
        return await self.node().call_method(self.node(method).nodeid, *arguments)

    async def until(self, name, condition):
        """Read a node until its value, None where Bad, meets a condition or equals a value."""
        deadline = time.monotonic() + TIMEOUT
        while True:
            value = (await self.read_all(name))[0].Value.Value
            if condition(value) if callable(condition) else value == condition:
                return value
            assert time.monotonic() < deadline, f"{name} stayed {value!r}"
            await asyncio.sleep(0.02)


@asynccontextmanager
async def standard_client(endpoint):
    client = Client(endpoint, timeout=30, watchdog_intervall=30)
    client.session_timeout = 600_000
    await client.connect()
    try:
        yield StandardClient(client, await client.get_namespace_index("urn:plantloop"))
    finally:
        with suppress(OSError, ua.UaError):  # the test may have ended the server
            await client.disconnect()
