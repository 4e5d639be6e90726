"""A TCP relay on loopback, for tests that watch or break a link."""

import asyncio
from contextlib import asynccontextmanager, suppress

from plantloop.protocol.endpoint import Endpoint


class TcpRelay:
    def __init__(self, port):
        self.endpoint = ""
        self.sent = bytearray()
        self._port = port
        self._writers = []
        self._to_clients = []
        self._silenced = []
        self._tasks = []

    def cut(self):
        for writer in self._writers:
            writer.close()

    def silence(self):
        """Make the present connections swallow everything, their own end included."""
        self._silenced = list(self._writers)

    def close_client_side(self):
        """Close the present connections so that only the client notices."""
        self.silence()
        for writer in self._to_clients:
            writer.close()

    async def _copy(self, reader, writer, keep):
        with suppress(OSError):
            while data := await reader.read(65536):
                keep(data)
                if writer not in self._silenced:
                    writer.write(data)
        if writer not in self._silenced:
            writer.close()

    async def _serve(self, from_client, to_client):
        self._tasks.append(asyncio.current_task())
        self._writers.append(to_client)
        self._to_clients.append(to_client)
        try:
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        except OSError:
            to_client.close()
            return
        self._writers.append(to_server)
        await asyncio.gather(
            self._copy(from_client, to_server, self.sent.extend),
            self._copy(from_server, to_client, len),
        )


@asynccontextmanager
async def relay_to(endpoint):
    relay = TcpRelay(Endpoint.parse(endpoint).port)
    async with await asyncio.start_server(relay._serve, "127.0.0.1", 0) as server:
        relay.endpoint = f"opc.tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            yield relay
        finally:
            server.close()
            relay.cut()
            await asyncio.gather(*relay._tasks)
