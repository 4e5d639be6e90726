"""A client's session: who it is, what it may do, and where its requests go.

asyncua's public hooks neither know the caller nor refuse one item of a request, so this module,
``channels`` and ``subscriptions`` subclass its internals. That is why its version is pinned
narrowly.
"""

import asyncio
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession, SessionState
from asyncua.server.user_managers import UserManager
from cryptography import x509

from plantloop.plant_server.opcua import limits, names
from plantloop.plant_server.opcua.gate import Gate, TurnedAwayError
from plantloop.plant_server.opcua.history import History
from plantloop.plant_server.opcua.notices import Notices
from plantloop.plant_server.opcua.services import PlantServices
from plantloop.plant_server.opcua.standard_nodes import load_standard_nodes
from plantloop.plant_server.opcua.subscriptions import Subscriptions
from plantloop.security import certificates
from plantloop.security.users import Role

_Codes = ua.StatusCodes
_WRITE_BIT = 1 << ua.AccessLevel.CurrentWrite


class _NoAdministrators(UserManager):
    def get_user(self, *_: Any, **__: Any) -> User:
        # Rights are the session's affair. This only keeps asyncua from adding or deleting nodes.
        return User(role=UserRole.User)


class PlantInternalServer(InternalServer):
    """What all sessions share.

    Attributes:
        gate: None on a server without security, where everybody has every right.
        clients: The sessions that count against the cap.
    """

    services: PlantServices
    history: History
    notices: Notices

    def __init__(self) -> None:
        super().__init__(user_manager=_NoAdministrators())
        self.allow_remote_admin = False
        self.max_monitored_item_queue_size = limits.QUEUE
        self.max_unacked_messages_per_subscription = limits.UNACKNOWLEDGED_MESSAGES
        self.gate: Gate | None = None
        self.clients: set[Session] = set()

    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        load_standard_nodes(self.aspace)

    def create_session(self, name: Any, user: Any = None, external: bool = False) -> "Session":
        return Session(self, name)

    def count_items(self) -> int:
        sessions = self._external_sessions.values()
        return sum(
            each.subscriptions.item_count() for each in sessions if isinstance(each, Session)
        )

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """Let no other socket take a session over."""

    async def stop(self) -> None:
        # The stock method waits for this task to wake from a sleep of one second.
        if self.time_task is not None:
            self.time_task.cancel()
            self.time_task = None
        await super().stop()


class Session(InternalSession):
    """Ends with its socket. asyncua would keep it for minutes, and with it a hold on a heater."""

    iserver: PlantInternalServer

    def __init__(self, server: PlantInternalServer, peer: Any) -> None:
        self.subscriptions = Subscriptions(server.aspace, server)
        self.subscriptions.all_items = server.count_items
        super().__init__(server, server.aspace, self.subscriptions, peer, User(), external=True)
        self.role = Role.VIEWER
        self._host = str(peer[0])
        self._address = address_of(peer)
        self._user_name = ""
        self._product = ""

    @property
    def who(self) -> str:
        someone = f"user '{self._user_name}'" if self._user_name else "the client"
        return f"{someone} at {self._address}"

    @property
    def is_seated(self) -> bool:
        return self.iserver.services.is_seated(self)

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        if not params.RequestedSessionTimeout >= 0:
            params.RequestedSessionTimeout = ua.Duration(0)
        result = await super().create_session(params, sockname)
        result.MaxRequestMessageSize = ua.UInt32(limits.REQUEST_BYTES)
        self._product = params.ClientDescription.ProductUri
        if self._product == names.CONTROLLER_URI:
            result.RevisedSessionTimeout = ua.Double(1000 * names.CONTROLLER_SESSION_SECONDS)
        return result

    async def identify(self, token: object, certificate: x509.Certificate | None) -> None:
        """Settle the user and the role, or raise TurnedAwayError. Activation comes after."""
        name, role, gate = "", Role.CONTROLLER, self.iserver.gate
        if gate is not None:
            assert certificate is not None
            name, password = self._credentials(token)
            role = await gate.check_user(name, password, certificate, self._host)
        if self.is_activated() and name != self._user_name:
            raise TurnedAwayError(_Codes.BadIdentityChangeNotSupported, "it changed its user")
        self._user_name, self.role = name, role

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        clients = self.iserver.clients
        has_room = self in clients or len(clients) < limits.CLIENTS
        # No crowd may keep out a controller, or `plantloop stop`. These come in as newcomers, who
        # are soon dropped again unless they take a seat.
        is_controller = self._product == names.CONTROLLER_URI and self.role is Role.CONTROLLER
        is_command = self._product == names.OPERATOR_URI and self.role.includes(Role.OPERATOR)
        if not (has_room or is_controller or is_command):
            reason = f"there are {limits.CLIENTS} clients already"
            raise TurnedAwayError(_Codes.BadTooManySessions, reason)
        result = super().activate_session(params, peer_certificate)
        if has_room and not is_controller:
            clients.add(self)
        if self.iserver.gate is not None:
            label = certificates.label(certificates.from_der(peer_certificate))
            self.iserver.notices.log_in(self.who, label)
        return result

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        values = self.iserver.attribute_service.read(params)
        if self.role is not Role.CONTROLLER:
            values = list(map(self._as_this_user_sees_it, params.NodesToRead, values))
        return values

    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        results = []
        for node in params.NodesToBrowse or ():
            results += await super().browse(ua.BrowseParameters(params.View, NodesToBrowse=[node]))
            await asyncio.sleep(0)
        return results

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        items = params.NodesToWrite or []
        if not self._may(Role.OPERATOR, "write"):
            return [_denied() for _ in items]
        return await self.iserver.services.write(items, self)

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        services, results = self.iserver.services, list[ua.CallMethodResult]()
        for request in params or ():
            if results:
                await asyncio.sleep(0)
            needed = self._role_to_call(request.MethodId)
            if self._may(needed, "call a method" if needed is Role.OPERATOR else "take a seat"):
                results.append(await services.call(request, self))
            else:
                results.append(ua.CallMethodResult(_denied()))
        return results

    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return await self.iserver.history.read(params, self.aspace.__contains__)

    async def close_session(self, delete_subs: bool = True) -> None:
        if self.state != SessionState.Closed:
            self.iserver.clients.discard(self)
            await self.iserver.services.hang_up(self)
            # Always: no other session could take them over.
            await super().close_session(delete_subs=True)

    def _start_timeout_watchdog(self) -> None:
        """Leave time-outs to the listener, which also closes the socket and says so."""

    def _credentials(self, token: Any) -> tuple[str, str]:
        if not isinstance(token, ua.UserNameIdentityToken) or not token.UserName:
            raise TurnedAwayError(_Codes.BadIdentityTokenRejected, "it gave no user name")
        try:
            name, password = self.iserver.decrypt_user_token(self, token)
        except Exception as error:
            raise ServiceError(_Codes.BadIdentityTokenInvalid) from error
        return name, password or ""

    def _role_to_call(self, method: ua.NodeId) -> Role:
        return Role.CONTROLLER if method.Identifier == names.EXCHANGE else Role.OPERATOR

    def _may(self, needed: Role, what: str) -> bool:
        if self.role is Role.CONTROLLER or self.role.includes(needed):
            return True
        message = f"{self.who} may not {what}: that needs the role {needed}, not {self.role}"
        self.iserver.notices.warn("denied", message)
        return False

    def _as_this_user_sees_it(self, item: ua.ReadValueId, value: ua.DataValue) -> ua.DataValue:
        given = value.Value and value.Value.Value
        if given and item.AttributeId == ua.AttributeIds.UserExecutable:
            return ua.DataValue(ua.Variant(self.role.includes(self._role_to_call(item.NodeId))))
        if given and item.AttributeId == ua.AttributeIds.UserAccessLevel:
            level = given & ~_WRITE_BIT if self.role is Role.VIEWER else given
            return ua.DataValue(ua.Variant(level, ua.VariantType.Byte))
        return value


def address_of(peer: Any) -> str:
    """Return a socket's address in words."""
    host, port, *_ = peer
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _denied() -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(_Codes.BadUserAccessDenied))
