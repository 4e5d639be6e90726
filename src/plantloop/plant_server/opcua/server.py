"""The OPC UA server of one run."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version

from asyncua import Server, ua

from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.opcua import names
from plantloop.plant_server.opcua.address_space import AddressSpace
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.plant_server.opcua.pacer import Pacer, now
from plantloop.plant_server.opcua.services import PlantServices
from plantloop.plant_server.opcua.sessions import PlantInternalServer

_FAREWELL_SECONDS = 2.0


class PlantServer:
    """Serves an engine: ``listen``, then ``run``, then ``close``."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._internal = PlantInternalServer()
        self._server = Server(iserver=self._internal)
        self._space = AddressSpace(self._server, engine)
        self._pacer = Pacer(engine, self._space.refresh)

    async def listen(self, endpoint: Endpoint) -> Endpoint:
        """Start to accept clients, and return where, with the port that was picked.

        Raises:
            InputError: The address cannot be used.
        """
        server = self._server
        await server.init()
        await server.set_application_uri("urn:plantloop:server")
        await server.set_build_info(
            names.NAMESPACE, "plantloop", "plantloop", version("plantloop"), "0", datetime.now(UTC)
        )
        server.set_server_name("plantloop")
        server.product_uri = names.NAMESPACE
        server.application_type = ua.ApplicationType.Server
        server.set_endpoint(str(endpoint))
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])

        namespace = await server.register_namespace(names.NAMESPACE)
        await self._space.build(namespace)
        self._internal.services = PlantServices(
            self._engine, self._pacer, namespace, self._space.writable, self._internal.aspace
        )

        server.socket_address = endpoint.bind_address()
        try:
            await server.start()
        except OSError as error:
            raise endpoint.cannot_listen(error) from error
        assert server.bserver is not None
        return replace(endpoint, port=server.bserver.port)

    async def run(self) -> None:
        """Keep the clock going until the run ends."""
        await self._pacer.run()

    def wake(self) -> None:
        """Call after changing the engine from outside, as by stopping it."""
        self._pacer.wake()

    async def close(self) -> None:
        """Give clients a moment to see that the run has finished, then stop listening."""
        deadline = now() + _FAREWELL_SECONDS
        while self._internal.has_clients and now() < deadline:
            await asyncio.sleep(0.01)
        await self._server.stop()
