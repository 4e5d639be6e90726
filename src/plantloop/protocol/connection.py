"""An OPC UA connection to a plant server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache, partial
from typing import Any

from asyncua import Client, ua

from plantloop.core.errors import LinkError
from plantloop.protocol import node_ids
from plantloop.protocol.client_transport import NegotiatingClient
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.client import explain_refusal, secure
from plantloop.protocol.security.credentials import Credentials

_DISCONNECT_TIMEOUT = 2.0
_RETRY_SECONDS = 0.1
_LINK_FAILURES = (OSError, TimeoutError, ua.UaError)


class BrokenLinkError(LinkError):
    """The connection was lost, or fell silent."""


class PlantConnection:
    """A connection for calls and reads on ``Plant``. A broken link raises BrokenLinkError.

    Attributes:
        client: For browsing, subscriptions and history. Its errors are asyncua's own.
        node_id: Returns the NodeId of a name in ``node_ids``.
    """

    def __init__(self, client: Client, endpoint: Endpoint, namespace: int) -> None:
        self.client = client
        self.node_id = cache(partial(node_ids.node_id, namespace=namespace))
        self._endpoint = endpoint
        self._plant = self.node_id(node_ids.PLANT)

    async def call(self, method: str, *arguments: ua.Variant) -> ua.CallMethodResult:
        """Call a method, and return its result, Good or Bad."""
        request = ua.CallMethodRequest(self._plant, self.node_id(method), list(arguments))
        try:
            return (await self.client.uaclient.call([request]))[0]
        except _LINK_FAILURES as error:
            raise _broken(self._endpoint, error) from error

    async def read(self, node: str) -> Any:
        """Return a node's value."""
        try:
            return await self.client.get_node(self.node_id(node)).read_value()
        except _LINK_FAILURES as error:
            raise _broken(self._endpoint, error) from error

    def set_timeout(self, seconds: float) -> None:
        """Set how long a request waits for its reply."""
        if self.client.uaclient.protocol is not None:
            self.client.uaclient.protocol.timeout = seconds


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
        client.disconnect_socket()  # so that the disconnect below does not wait on a silent link
        raise
    finally:
        with suppress(*_LINK_FAILURES):
            await asyncio.wait_for(client.disconnect(), _DISCONNECT_TIMEOUT)
        client.disconnect_socket()


async def _open(endpoint: Endpoint, as_controller: bool, login: Credentials | None) -> Client:
    while True:
        # asyncua's own probe would report a dead link whenever a law computes for a second. A
        # controller polls twice a second anyway, so its request time-out detects a dead link.
        client = NegotiatingClient(
            str(endpoint), timeout=4, watchdog_intervall=node_ids.CONTROLLER_SESSION_TIMEOUT
        )
        client.name = "plantloop"
        client.description = client.name
        client.product_uri = node_ids.OPERATOR_URI
        client.session_timeout = 10_000
        if as_controller:
            client.product_uri = node_ids.CONTROLLER_URI
            client.session_timeout = 1000 * node_ids.CONTROLLER_SESSION_TIMEOUT
        try:
            if login is not None:
                await secure(client, login)
            await client.connect()
        except (OSError, TimeoutError) as error:
            if not as_controller:
                message = f"no plant server answers at {endpoint}: {_error_text(error)}"
                raise LinkError(message) from error
            await asyncio.sleep(_RETRY_SECONDS)
        except ua.UaError as error:
            why = explain_refusal(error)
            if login is None and isinstance(error, ua.uaerrors.BadSecurityPolicyRejected):
                why = "it is secured; give --security DIR and --user NAME"
            raise LinkError(f"the server at {endpoint} refused to connect: {why}") from error
        else:
            return client


def _broken(endpoint: Endpoint, error: Exception) -> BrokenLinkError:
    return BrokenLinkError(f"lost the plant server at {endpoint}: {_error_text(error)}")


def _error_text(error: Exception) -> str:
    return "it does not answer" if isinstance(error, TimeoutError) else str(error)
