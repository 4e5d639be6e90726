"""Sessions: a client's identity and rights, and its reconnection on a new channel."""

import asyncio
import secrets
import uuid
from typing import Any, NamedTuple, Protocol

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from cryptography import x509

from plantloop.plant_server.opcua import authentication
from plantloop.plant_server.opcua.authentication import ClientRejectedError, VerifiedLogin
from plantloop.plant_server.opcua.client_log import ClientLog
from plantloop.plant_server.opcua.conditions import PlantConditions
from plantloop.plant_server.opcua.history import HistoryService
from plantloop.plant_server.opcua.services import PlantServices, arguments_refusal
from plantloop.plant_server.opcua.stack import attributes
from plantloop.plant_server.opcua.stack.browse import NodeBrowser
from plantloop.plant_server.opcua.stack.events import UaEvent, standard_id
from plantloop.plant_server.opcua.stack.item_services import ItemServices
from plantloop.plant_server.opcua.status_codes import operations, status
from plantloop.plant_server.scan_loop import now
from plantloop.protocol import limits, node_ids
from plantloop.protocol.security import certificates
from plantloop.protocol.security.users import UserRole

_Codes = ua.StatusCodes
NONCE_BYTES = 32
_MAX_QUOTED_CHARACTERS = 200


class SessionChannel(Protocol):
    """The secure channel on which a session's requests come."""

    host: str
    address: str

    @property
    def certificate(self) -> x509.Certificate | None: ...

    def abandon(self) -> None:
        """Close the connection, and leave its session alone."""


class _ClientNames(NamedTuple):
    application_uri: str
    product_uri: str
    session_name: str


class SessionTable:
    """The sessions of a server, and what they share.

    Attributes:
        stack: asyncua's address space, endpoints and key.
        authenticator: None on a server without security, where everybody has every right.
        sessions: By their secret tokens.
        clients: The sessions that count against ``limits.MAX_CLIENTS``.
        detached: The sessions without a connection, oldest first, each with its seconds offline.
    """

    services: PlantServices
    conditions: PlantConditions
    history: HistoryService
    client_log: ClientLog

    def __init__(self, stack: InternalServer) -> None:
        self.stack = stack
        self.authenticator: authentication.Authenticator | None = None
        self.sessions: dict[ua.NodeId, ClientSession] = {}
        self.clients: set[ClientSession] = set()
        self.detached: dict[ClientSession, int] = {}

    def room_for_items(self, wanted: int) -> int:
        """Return how many more monitored items fit. Detached sessions are ended to make room."""
        while True:
            room = limits.MAX_SERVER_ITEMS - sum(
                each.items.item_count for each in self.sessions.values()
            )
            if room >= wanted or not self.detached:
                return room
            next(iter(self.detached)).discard()

    def report_event(self, event: UaEvent) -> None:
        """Offer an event to every session, also to those that wait for their clients."""
        for session in self.sessions.values():
            session.items.report_event(event)

    def count_second(self) -> None:
        """Age every session's subscriptions, and end the detached sessions whose time is up."""
        for session in self.sessions.values():
            session.publisher.count_second()
        for session in list(self.detached):
            self.detached[session] += 1
            if self.detached[session] > min(session.timeout, limits.MAX_DETACHED_SECONDS):
                session.discard()


class ClientSession:
    """A client's session, which may move from one connection to another.

    When its connection ends, its actuators go safe and its controller is detached at once. Only
    its subscriptions wait for the client to return.

    Attributes:
        token: The secret that every request carries.
        nonce: The bytes that the client must sign to activate it.
        timeout: In seconds.
        login: None until it is activated, and on a server without security.
        heard_at: The time of its newest request.
    """

    def __init__(
        self, table: SessionTable, channel: SessionChannel, asked: ua.CreateSessionParameters
    ) -> None:
        self.table = table
        self.channel = channel
        self.session_id = ua.NodeId(ua.Guid(int=uuid.uuid4().int), ua.Int16(1))
        self.token = ua.NodeId(ua.ByteString(secrets.token_bytes(NONCE_BYTES)), ua.Int16(1))
        self.nonce = secrets.token_bytes(NONCE_BYTES)
        seconds = asked.RequestedSessionTimeout / 1000
        self.timeout = min(max(limits.MIN_SESSION_TIMEOUT, seconds), limits.MAX_SESSION_TIMEOUT)
        self.max_response_bytes = asked.MaxResponseMessageSize
        self.is_activated = False
        self.login: VerifiedLogin | None = None
        self.role = UserRole.VIEWER
        self.heard_at = now()
        self.browser = NodeBrowser(table.stack.aspace)
        self.items = ItemServices(table.stack.aspace, self._read_attribute, table.room_for_items)
        self.publisher = self.items.publisher
        self._created_at = self.heard_at
        client = asked.ClientDescription
        self._names = _ClientNames(client.ApplicationUri, client.ProductUri, asked.SessionName)
        if client.ProductUri == node_ids.CONTROLLER_URI:
            self.timeout = node_ids.CONTROLLER_SESSION_TIMEOUT
        table.sessions[self.token] = self

    @property
    def who(self) -> str:
        """The client's name in the record."""
        someone = f"user '{self.login.name}'" if self.login else "the client"
        return f"{someone} at {self.channel.address}"

    @property
    def is_attached(self) -> bool:
        """Whether it is one of the scenario's controllers."""
        return self.table.services.is_attached(self)

    async def activate(self, identity: object, channel: SessionChannel) -> None:
        """Check the user, and bind the session to a channel of the certificate that made it.

        Raises:
            ClientRejectedError, ServiceError: It is refused, and the session is as it was.
        """
        login = await self._authenticate(identity, channel)
        if self.token not in self.table.sessions:  # it ended while the password was checked
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if self.login and login and login.name != self.login.name:
            raise ClientRejectedError(_Codes.BadIdentityChangeNotSupported, "it changed its user")
        if self.login and login and login.user != self.login.user:
            # Its old password or role is revoked, so the actuators it held must go safe.
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if not self.is_activated or self in self.table.detached:
            self._admit(login)
        if channel is not self.channel:
            self._move_to(channel)
        self.nonce = secrets.token_bytes(NONCE_BYTES)
        self.heard_at = now()

    def transfer(self, request: ua.TransferSubscriptionsParameters) -> list[ua.TransferResult]:
        """Serve TransferSubscriptions. A subscription never moves to another session.

        Some clients ask this of a resumed session, to learn which messages they have missed.
        """
        results = []
        for identity in operations(request.SubscriptionIds):
            if identity in self.publisher.subscriptions:
                results.append(ua.TransferResult(ua.StatusCode(), self.publisher.kept(identity)))
            else:
                results.append(ua.TransferResult(status(_Codes.BadSubscriptionIdInvalid)))
        if request.SendInitialValues:
            for identity in self.publisher.subscriptions.keys() & request.SubscriptionIds:
                self.items.report_again(self.publisher.find(identity))
        return results

    def read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        """Serve Read."""
        return attributes.read(self.table.stack.aspace, request, self.role)

    async def write(self, request: ua.WriteParameters) -> list[ua.StatusCode]:
        """Serve Write."""
        items = operations(request.NodesToWrite)
        if not self._may(UserRole.OPERATOR, "write"):
            return [status(_Codes.BadUserAccessDenied) for _ in items]
        for holder in self.table.services.holders(items):
            if isinstance(holder, ClientSession) and self._is_reconnection_of(holder):
                await self._replace(holder)
        return await self.table.services.write(items, self)

    async def call(self, request: ua.CallParameters) -> list[ua.CallMethodResult]:
        """Serve Call."""
        results: list[ua.CallMethodResult] = []
        for method in operations(request.MethodsToCall):
            if results:
                await asyncio.sleep(0)
            needed = attributes.role_to_call(method.MethodId)
            action = "call a method" if needed is UserRole.OPERATOR else "attach as a controller"
            if method.MethodId in attributes.REFRESH_ARGUMENTS:
                results.append(self._refresh_conditions(method))
            elif self._may(needed, action):
                results.append(await self.table.services.call(method, self))
            else:
                results.append(ua.CallMethodResult(status(_Codes.BadUserAccessDenied)))
        return results

    async def history_read(self, request: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        """Serve HistoryRead."""
        return await self.table.history.read(request, self.table.stack.aspace.__contains__)

    async def close(self) -> None:
        """End the session with its subscriptions. Actuators that it holds go safe."""
        self.discard()
        await self.table.services.release(self)

    async def detach(self) -> None:
        """Handle the end of its connection. Actuators that it holds go safe."""
        table = self.table
        self.publisher.forget_requests()
        if self in table.clients and self.publisher.subscriptions:
            table.clients.remove(self)
            table.detached[self] = 0
            if len(table.detached) > limits.MAX_DETACHED_SESSIONS:
                next(iter(table.detached)).discard()
        else:
            self.discard()
        await table.services.release(self)

    def discard(self) -> None:
        """Invalidate the token, and end the subscriptions."""
        self.table.sessions.pop(self.token, None)
        self.table.clients.discard(self)
        self.table.detached.pop(self, None)
        self.publisher.close()

    def _refresh_conditions(self, request: ua.CallMethodRequest) -> ua.CallMethodResult:
        if request.ObjectId != standard_id(ua.ObjectIds.ConditionType):
            return ua.CallMethodResult(status(_Codes.BadMethodInvalid))
        values = [each.Value for each in request.InputArguments or ()]
        wanted = [int] * attributes.REFRESH_ARGUMENTS[request.MethodId]
        if (refusal := arguments_refusal(values, wanted)) is not None:
            return refusal
        code = self.items.refresh_conditions(self.table.conditions.retained, *values)
        return ua.CallMethodResult(status(code))

    async def _authenticate(self, identity: Any, channel: SessionChannel) -> VerifiedLogin | None:
        if (authenticator := self.table.authenticator) is None:
            is_absent = isinstance(identity, ua.ExtensionObject) and identity.TypeId.is_null()
            if not (is_absent or isinstance(identity, ua.AnonymousIdentityToken)):
                raise ServiceError(_Codes.BadIdentityTokenRejected)
            return None
        if not isinstance(identity, ua.UserNameIdentityToken) or not identity.UserName:
            raise ClientRejectedError(_Codes.BadIdentityTokenRejected, "it gave no user name")
        try:
            name, password = self.table.stack.decrypt_user_token(self, identity)
        except Exception as error:
            raise ServiceError(_Codes.BadIdentityTokenInvalid) from error
        assert channel.certificate is not None
        return await authenticator.check_user(
            name, password or "", channel.certificate, channel.host
        )

    def _admit(self, login: VerifiedLogin | None) -> None:
        role = UserRole.CONTROLLER if login is None else login.role
        product = self._names.product_uri
        has_room = len(self.table.clients) < limits.MAX_CLIENTS
        # The client limit must not lock out a controller, or `plantloop stop`. These stay pending
        # connections, which time out unless they attach as a controller.
        is_controller = product == node_ids.CONTROLLER_URI and role is UserRole.CONTROLLER
        is_command = product == node_ids.OPERATOR_URI and role.includes(UserRole.OPERATOR)
        if not (has_room or is_controller or is_command):
            reason = f"there are {limits.MAX_CLIENTS} clients already"
            raise ClientRejectedError(_Codes.BadTooManySessions, reason)
        if has_room and not is_controller:
            self.table.clients.add(self)
        self.table.detached.pop(self, None)
        self.is_activated = True
        self.login = login
        self.role = role
        if login is not None:
            self._record_login(login.certificate)

    def _record_login(self, certificate: x509.Certificate) -> None:
        label = certificates.label(certificate)
        self.table.client_log.log_login(self.who, label)
        claimed = self._names.application_uri or ""
        certified = certificates.application_uri(certificate)
        if claimed != certified:
            self.table.client_log.warn(
                "uri_mismatch",
                f"{self.who} gives the ApplicationUri {claimed[:_MAX_QUOTED_CHARACTERS]!r}, but "
                f"its certificate {label} has {certified[:_MAX_QUOTED_CHARACTERS]!r}; "
                "it is admitted",
            )

    def _move_to(self, channel: SessionChannel) -> None:
        old = self.channel
        self.channel = channel
        self.publisher.forget_requests()
        old.abandon()
        message = f"{self.who} resumed its session, whose link from {old.address} was lost"
        self.table.client_log.warn("reconnected", message)

    def _is_reconnection_of(self, other: "ClientSession") -> bool:
        """Whether this is the same program's new session, made because the other's link died.

        Without security nothing proves that: all scripts of one library give the same names.
        """
        return (
            self.login is not None
            and self.login == other.login
            and (self._names, self.channel.host) == (other._names, other.channel.host)
            and other.heard_at < self._created_at
            and now() - other.heard_at >= limits.MIN_SILENCE_SECONDS
        )

    async def _replace(self, other: "ClientSession") -> None:
        self.table.services.transfer_leases(other, self)
        message = f"{self.who} took over from its silent session at {other.channel.address}"
        self.table.client_log.warn("reconnected", message)
        other.channel.abandon()
        await other.close()

    def _read_attribute(self, item: ua.ReadValueId) -> ua.DataValue:
        return attributes.read_attribute(self.table.stack.aspace, item, self.role)

    def _may(self, needed: UserRole, what: str) -> bool:
        if self.role is UserRole.CONTROLLER or self.role.includes(needed):
            return True
        message = f"{self.who} may not {what}: that needs the role {needed}, not {self.role}"
        self.table.client_log.warn("denied", message)
        return False
