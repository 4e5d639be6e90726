"""The OPC UA session with a PLC: reads and writes, in as few requests as the server allows."""

import asyncio
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from asyncua import ua
from asyncua.common.ua_utils import get_base_data_type

from plantloop.core.errors import InputError, PlantloopError
from plantloop.hil.drivers.plc.schema import OpcuaTable
from plantloop.hil.sockets import drop_unsent_on_close
from plantloop.protocol.client_transport import NegotiatingClient
from plantloop.protocol.security.client import TrustError, explain_refusal, secure
from plantloop.protocol.security.credentials import Credentials
from plantloop.protocol.security.passwords import stored_password

_Item = TypeVar("_Item")

PASSWORD_VARIABLE = "PLANTLOOP_OPCUA_PASSWORD"

_CONNECT_TIMEOUT = 10.0
# A small PLC has few sessions, so one that is abandoned must soon be free again.
_SESSION_TIMEOUT = 20
_NEVER = 7 * 24 * 3600


class SessionError(PlantloopError):
    """The server cannot be reached, or failed a whole request. The session is of no more use.

    Attributes:
        key: The scenario's key to look at first.
    """

    def __init__(self, message: str, key: str = "opcua.endpoint") -> None:
        super().__init__(message)
        self.key = key


def read_login(table: OpcuaTable) -> Credentials | None:
    """Return the credentials for a secured server.

    Raises:
        InputError: There is a user, but no password.
    """
    if table.security is None:
        return None
    if table.user is None:
        return Credentials(Path(table.security))
    file = Path(table.password_file) if table.password_file else None
    try:
        password = stored_password(file, PASSWORD_VARIABLE)
    except InputError as error:
        raise InputError(f"opcua.password_file: {error}") from None
    if password is None:
        raise InputError(
            f"opcua.user: needs a password, in opcua.password_file or in {PASSWORD_VARIABLE}"
        )
    return Credentials(Path(table.security), table.user, password)


def standard_node(number: int) -> ua.NodeId:
    """Return a node of the standard's own namespace."""
    return ua.NodeId(ua.Int32(number))


STATE = standard_node(ua.ObjectIds.Server_ServerStatus_State)
_NAMESPACES = standard_node(ua.ObjectIds.Server_NamespaceArray)
_LIMITS = [
    standard_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead),
    standard_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite),
]


class PlcSession:
    """One session with the server. Every method but ``close`` may raise SessionError.

    asyncua's own reconnection stays off: it would hold a write back and send it later.
    """

    def __init__(self, table: OpcuaTable, login: Credentials | None) -> None:
        self._table = table
        self._login = login
        self._client = NegotiatingClient(
            table.endpoint, _CONNECT_TIMEOUT, watchdog_intervall=_NEVER
        )
        self._client.name = self._client.description = "plantloop"
        self._client.application_uri = "urn:plantloop:client"
        self._client.session_timeout = 1000 * _SESSION_TIMEOUT
        self._max_reads = self._max_writes = 0
        self._is_broken = False

    async def open(self) -> None:
        """Connect, and read the server's limits on the size of a request."""
        with self._translating_errors("cannot be reached"):
            async with asyncio.timeout(_CONNECT_TIMEOUT):
                await self._connect()
        assert self._client.uaclient.protocol is not None
        self._client.uaclient.protocol.timeout = self._table.timeout
        self._max_reads = 1  # until its limits are known
        limits = await self.read(_LIMITS)
        self._max_reads, self._max_writes = (content(each) or 0 for each in limits)

    async def namespaces(self) -> list[str]:
        """Return the server's namespace URIs, by their present index."""
        uris = content((await self.read([_NAMESPACES]))[0])
        if not isinstance(uris, list):
            raise SessionError(f"the server at {self._table.endpoint} tells no namespaces")
        return uris

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        """Read one attribute of each node, from the device rather than from a cache."""
        results = []
        for part in _parts(nodes, self._max_reads):
            items = [ua.ReadValueId(node, ua.UInt32(attribute)) for node in part]
            request = ua.ReadParameters(ua.Double(0), ua.TimestampsToReturn.Source, items)
            with self._translating_errors("failed a read"):
                results += _one_each(await self._client.uaclient.read(request), part)
        return results

    async def write(self, items: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        """Write bare values: many PLCs refuse one that has a status or a timestamp."""
        results = []
        attribute = ua.UInt32(ua.AttributeIds.Value)
        for part in _parts(items, self._max_writes):
            values = [
                ua.WriteValue(node, attribute, None, ua.DataValue(variant, StatusCode=None))
                for node, variant in part
            ]
            with self._translating_errors("failed a write"):
                answer = await self._client.uaclient.write(ua.WriteParameters(values))
                results += _one_each(answer, part)
        return results

    async def base_type(self, data_type: ua.NodeId) -> int | None:
        """Return the number of the standard's type from which a vendor's own is derived."""
        with self._translating_errors("failed to describe a type"), suppress(ua.UaError):
            base = (await get_base_data_type(self._client.get_node(data_type))).nodeid
            return base.Identifier if isinstance(base.Identifier, int) else None
        return None

    async def engineering_units(self, node: ua.NodeId) -> ua.EUInformation | None:
        """Return a node's property of that name, if it has one and the server can find it."""
        with self._translating_errors("failed to describe a node"), suppress(ua.UaStatusCodeError):
            found = await self._client.get_node(node).get_child("0:EngineeringUnits")
            units = content((await self.read([found.nodeid]))[0])
            return units if isinstance(units, ua.EUInformation) else None
        return None

    async def close(self) -> None:
        """Close the session. asyncua logs its failures, and raises none.

        A broken connection is dropped with all that is unsent, so that no write arrives late.
        """
        protocol = self._client.uaclient.protocol
        if self._is_broken and protocol is not None and protocol.transport is not None:
            drop_unsent_on_close(protocol.transport.get_extra_info("socket"))
            protocol.transport.abort()
            self._client.disconnect_socket()
        await self._client.disconnect()

    async def _connect(self) -> None:
        table = self._table
        try:
            if self._login is not None:
                await secure(self._client, self._login, table.policy or "Basic256Sha256")
            await self._client.connect()
        except (InputError, TrustError) as error:
            raise SessionError(str(error), "opcua.security") from error
        except ConnectionError as error:
            if self._client.security_policy.Mode == ua.MessageSecurityMode.None_:
                raise
            # It has just told its endpoints. Some servers give no reason for a refusal.
            raise SessionError(
                f"the server at {table.endpoint} hung up when shown this client's certificate, "
                "which must be on its trust list",
                "opcua.security",
            ) from error
        except ua.UaError as error:
            hint = "" if self._login else "; if it is secured, give opcua.security"
            raise SessionError(
                f"the server at {table.endpoint} refused to connect: {explain_refusal(error)}{hint}"
            ) from error

    @contextmanager
    def _translating_errors(self, what: str) -> Iterator[None]:
        server = f"the server at {self._table.endpoint}"
        try:
            yield
        except SessionError:
            raise
        except TimeoutError as error:
            self._is_broken = True
            raise SessionError(f"{server} does not answer") from error
        except ua.UaStatusCodeError as error:
            name = ua.StatusCode(error.code).name
            raise SessionError(f"{server} refused a request: {name}") from error
        # A reply that cannot be decoded raises whatever its parser stumbles on.
        except Exception as error:
            self._is_broken = True
            raise SessionError(f"{server} {what}: {_error_text(error)}") from error


def content(value: ua.DataValue) -> Any:
    """Return what was read, or None unless it is Good."""
    is_good = value.StatusCode is None or value.StatusCode.is_good()
    return value.Value.Value if is_good and value.Value is not None else None


def _error_text(error: Exception) -> str:
    if isinstance(error, socket.gaierror):
        return "its host name is not known"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


def _parts(items: Sequence[_Item], max_size: int) -> Iterator[Sequence[_Item]]:
    size = max_size or len(items) or 1
    return (items[start : start + size] for start in range(0, len(items), size))


def _one_each(results: list[_Item] | None, asked: Sequence[object]) -> list[_Item]:
    if results is None or len(results) != len(asked):
        raise ValueError(f"{len(results or ())} results came for {len(asked)} nodes")
    return results
