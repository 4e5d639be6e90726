"""A TCP relay between a controller and its server, which a soak can disconnect."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from plantloop.protocol.endpoint import Endpoint


class TcpProxy:
    """A TCP relay on loopback. While it is disconnected, new connections get no answer."""

    def __init__(self, server: Endpoint) -> None:
        self._server = server
        self._connected = asyncio.Event()
        self._connected.set()
        self._listener: asyncio.Server | None = None
        self._links: set[asyncio.Task[None]] = set()

    async def open(self) -> Endpoint:
        """Start listening, and return the endpoint that the controller is to use."""
        self._listener = await asyncio.start_server(self._accept, self._server.host, 0)
        return replace(self._server, port=self._listener.sockets[0].getsockname()[1])

    def disconnect(self) -> None:
        """Drop every connection, and hold new ones until ``reconnect``."""
        self._connected.clear()
        for link in self._links:
            link.cancel()

    def reconnect(self) -> None:
        """Relay connections again."""
        self._connected.set()

    def close(self) -> None:
        """Stop listening, and drop every connection."""
        if self._listener is not None:
            self._listener.close()
        self.disconnect()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        link = asyncio.create_task(self._relay(reader, writer))
        self._links.add(link)
        link.add_done_callback(self._links.discard)
        link.add_done_callback(lambda _: writer.close())

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self._connected.wait()
        with suppress(OSError):
            replies, requests = await asyncio.open_connection(self._server.host, self._server.port)
            try:
                await asyncio.gather(_copy(reader, requests), _copy(replies, writer))
            finally:
                requests.close()


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(OSError):
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    writer.close()
