"""An OPC UA connection to a plant server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from asyncua import Client, ua

from plantloop.core.errors import LinkError
from plantloop.protocol import node_ids
from plantloop.protocol.client_transport import NegotiatingClient
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.client import explain_refusal, secure
from plantloop.protocol.security.credentials import Credentials

_GOODBYE_TIMEOUT = 2.0
_RETRY_SECONDS = 0.1
_LINK_FAILURES = (OSError, TimeoutError, ua.UaError)


class BrokenLinkError(LinkError):
    """The connection was lost, or fell silent."""


class PlantConnection:
    """Calls and reads on the object ``Plant``. A broken link raises BrokenLinkError."""

    def __init__(self, client: Client, endpoint: Endpoint, namespace: int) -> None:
        self._client = client
        self._endpoint = endpoint
        self._namespace = namespace
        self._plant = node_ids.node_id(node_ids.PLANT, namespace)
        self._methods: dict[str, ua.NodeId] = {}

    @property
    def client(self) -> Client:
        """For browsing, subscriptions and history. Its errors are asyncua's own."""
        return self._client

    def node_id(self, name: str) -> ua.NodeId:
        return node_ids.node_id(name, self._namespace)

    async def call(self, method: str, *arguments: ua.Variant) -> ua.CallMethodResult:
        if method not in self._methods:
            self._methods[method] = self.node_id(method)
        request = ua.CallMethodRequest(self._plant, self._methods[method], list(arguments))
        try:
            return (await self._client.uaclient.call([request]))[0]
        except _LINK_FAILURES as error:
            raise self._lost(error) from error

    async def read(self, node: str) -> Any:
        try:
            return await self._client.get_node(node_ids.node_id(node, self._namespace)).read_value()
        except _LINK_FAILURES as error:
            raise self._lost(error) from error

    def set_timeout(self, seconds: float) -> None:
        """Set how long a request waits for its reply."""
        if self._client.uaclient.protocol is not None:
            self._client.uaclient.protocol.timeout = seconds

    def _lost(self, error: Exception) -> LinkError:
        return _broken(self._endpoint, error)


@asynccontextmanager
async def connect(
    endpoint: Endpoint, *, as_controller: bool, login: Credentials | None = None
) -> AsyncIterator[PlantConnection]:
    """Connect to a plant server. A controller waits for one that is not listening yet.

    Raises:
        LinkError: Nothing answers, or what answers is not a plantloop server.
    """
    client = await _open(endpoint, as_controller, login)
    try:
        try:
            namespace = await client.get_namespace_index(node_ids.NAMESPACE)
        except ValueError as error:
            raise LinkError(f"the OPC UA server at {endpoint} is not a plantloop plant") from error
        except _LINK_FAILURES as error:
            raise _broken(endpoint, error) from error
        yield PlantConnection(client, endpoint, namespace)
    except BrokenLinkError:
        client.disconnect_socket()  # so that the goodbye below does not wait on a silent link
        raise
    finally:
        with suppress(*_LINK_FAILURES):
            await asyncio.wait_for(client.disconnect(), _GOODBYE_TIMEOUT)
        client.disconnect_socket()


async def _open(endpoint: Endpoint, as_controller: bool, login: Credentials | None) -> Client:
    while True:
        # asyncua's own probe would take a law that computes for a second for a dead link. A
        # controller asks twice a second anyway, so its requests' time-out does that job.
        client = NegotiatingClient(
            str(endpoint), timeout=4, watchdog_intervall=node_ids.CONTROLLER_SESSION_SECONDS
        )
        client.name = client.description = "plantloop"
        client.product_uri, client.session_timeout = node_ids.OPERATOR_URI, 10_000
        if as_controller:
            client.product_uri = node_ids.CONTROLLER_URI
            client.session_timeout = 1000 * node_ids.CONTROLLER_SESSION_SECONDS
        try:
            if login is not None:
                await secure(client, login)
            await client.connect()
        except (OSError, TimeoutError) as error:
            if not as_controller:
                raise LinkError(
                    f"no plant server answers at {endpoint}: {_words(error)}"
                ) from error
            await asyncio.sleep(_RETRY_SECONDS)
        except ua.UaError as error:
            why = explain_refusal(error)
            if login is None and isinstance(error, ua.uaerrors.BadSecurityPolicyRejected):
                why = "it is secured; give --security DIR and --user NAME"
            raise LinkError(f"the server at {endpoint} refused to connect: {why}") from error
        else:
            return client


def _broken(endpoint: Endpoint, error: Exception) -> BrokenLinkError:
    return BrokenLinkError(f"lost the plant server at {endpoint}: {_words(error)}")


def _words(error: Exception) -> str:
    return "it does not answer" if isinstance(error, TimeoutError) else str(error)
