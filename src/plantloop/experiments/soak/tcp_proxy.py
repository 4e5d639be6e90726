"""A controller's link to its server, which a soak can pull out."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from plantloop.protocol.endpoint import Endpoint


class TcpProxy:
    """A TCP relay on loopback. While it is out, new connections get no answer."""

    def __init__(self, server: Endpoint) -> None:
        self._server = server
        self._plugged_in = asyncio.Event()
        self._plugged_in.set()
        self._listener: asyncio.Server | None = None
        self._links: set[asyncio.Task[None]] = set()

    async def open(self) -> Endpoint:
        """Return where a controller finds its server through this cable."""
        self._listener = await asyncio.start_server(self._accept, self._server.host, 0)
        return replace(self._server, port=self._listener.sockets[0].getsockname()[1])

    def pull(self) -> None:
        self._plugged_in.clear()
        for link in self._links:
            link.cancel()

    def plug_in(self) -> None:
        self._plugged_in.set()

    def close(self) -> None:
        if self._listener is not None:
            self._listener.close()
        self.pull()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        link = asyncio.create_task(self._carry(reader, writer))
        self._links.add(link)
        link.add_done_callback(self._links.discard)
        link.add_done_callback(lambda _: writer.close())

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await self._plugged_in.wait()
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
