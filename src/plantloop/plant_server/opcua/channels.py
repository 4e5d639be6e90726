"""One connection's messages: checks each against the security and the caps, then serves it."""

import logging
from typing import Any

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256, SecurityPolicyNone
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import (
    Primitives,
    nodeid_from_binary,
    nodeid_to_binary,
    struct_from_binary,
    struct_to_binary,
)
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from plantloop.plant_server.opcua import limits
from plantloop.plant_server.opcua.gate import TurnedAwayError
from plantloop.plant_server.opcua.sessions import PlantInternalServer, Session, address_of

_Codes = ua.StatusCodes
# Under asyncua's name, so that it goes where the library's own complaints go.
library_log = logging.getLogger("asyncua.plantloop")


def _service(name: str) -> int:
    return int(getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary"))


_CALL, _PUBLISH = _service("Call"), _service("Publish")
_CREATE, _ACTIVATE = _service("CreateSession"), _service("ActivateSession")
_DISCOVERY = {_service(name) for name in ("GetEndpoints", "FindServers", "CloseSecureChannel")}
_FORBIDDEN = {
    _service(name)
    for name in (
        "RegisterServer",
        "RegisterServer2",
        "AddNodes",
        "DeleteNodes",
        "AddReferences",
        "DeleteReferences",
    )
}
# For each service with a list: the structure and the bytes that come before it, and its cap.
_LISTS: dict[int, tuple[type | None, int, int]] = {
    _service("Read"): (None, 12, limits.NODES),
    _service("Write"): (None, 0, limits.NODES),
    _service("HistoryRead"): (ua.ExtensionObject, 5, limits.NODES),
    _service("RegisterNodes"): (None, 0, limits.NODES),
    _service("UnregisterNodes"): (None, 0, limits.NODES),
    _service("CreateMonitoredItems"): (None, 8, limits.NODES),
    _service("ModifyMonitoredItems"): (None, 8, limits.NODES),
    _service("SetMonitoringMode"): (None, 8, limits.NODES),
    _service("DeleteMonitoredItems"): (None, 4, limits.NODES),
    _service("Browse"): (ua.ViewDescription, 4, limits.SLOW_NODES),
    _service("TranslateBrowsePathsToNodeIds"): (None, 0, limits.SLOW_NODES),
    _CALL: (None, 0, limits.SLOW_NODES),
}
# asyncua's client holds replies to these too, so the lower cap on most requests is the session's.
_TRANSPORT = TransportLimits(
    limits.CHUNK_BYTES, limits.CHUNK_BYTES, 4096, limits.CONTROLLER_REQUEST_BYTES
)


class Channel(UaProcessor):
    """``process`` raises if the connection must end: TurnedAwayError, or whatever decoding does.

    A secured server lets a channel without security ask for its endpoints, as the standard
    requires, and nothing else.

    Attributes:
        certificate: The client's, if it is trusted.
        publish_requests: How many the client has sent.
    """

    iserver: PlantInternalServer
    session: Session | None

    def __init__(self, server: PlantInternalServer, transport: Any, policies: list[Any]) -> None:
        super().__init__(server, transport, _TRANSPORT)
        self.set_policies(policies)  # type: ignore[no-untyped-call]
        self.certificate: x509.Certificate | None = None
        self.publish_requests = 0

    @property
    def who(self) -> str:
        return self.session.who if self.session else f"the client at {address_of(self.name)}"

    @property
    def has_undelivered(self) -> bool:
        """Whether a subscription has something to send, and no Publish request to send it with."""
        live = self.session.subscriptions.subscriptions if self.session else {}
        return any(each in live for each in self._publish_results_subs)

    async def process(self, header: ua.Header, body: Buffer) -> bool:
        size = self._connection._incoming_size + header.body_size
        if size > limits.REQUEST_BYTES and not (self.session and self.session.is_seated):
            reason = f"its request is larger than {limits.REQUEST_BYTES:,} bytes"
            raise TurnedAwayError(_Codes.BadRequestTooLarge, reason)
        if not self._connection.is_open():
            kind: object = header.MessageType  # asyncua's annotation is wrong: it is bytes
            if kind == ua.MessageType.SecureOpen:
                await self._check_opening(body.copy())
            elif kind != ua.MessageType.Hello:
                raise TurnedAwayError(_Codes.BadSecureChannelIdInvalid, "it opened no channel")
        try:
            return bool(await super().process(header, body))  # type: ignore[no-untyped-call]
        except InvalidSignature as error:
            reason = "its message is not signed with its certificate's key"
            raise TurnedAwayError(_Codes.BadSecurityChecksFailed, reason) from error

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Buffer) -> None:
        if algohdr.SecurityPolicyURI != self._connection.security_policy.URI:
            raise TurnedAwayError(_Codes.BadSecurityPolicyRejected, "it mixed two policies")
        start = nodeid_to_binary(nodeid_from_binary(body)) + struct_to_binary(_read_header(body))
        try:
            super().open_secure_channel(algohdr, seqhdr, Buffer(start + bytes(body)))  # type: ignore[no-untyped-call]
        except ua.UaError as error:
            reason = "it asked for a security mode that is not offered"
            raise TurnedAwayError(_Codes.BadSecurityModeRejected, reason) from error

    async def process_message(self, seqhdr: Any, body: Buffer) -> bool:
        if self.session is None:
            body = _StrangersBuffer(bytes(body))
        kind, header = nodeid_from_binary(body), _read_header(body)
        try:
            return await self._serve(kind, header, seqhdr, body)
        except TurnedAwayError as error:
            self.iserver.notices.warn("client_refused", f"refused {self.who}: {error}")
            code = error.code
        except (ServiceError, ua.UaStatusCodeError) as error:
            code = error.code
        except ua.UaError:
            code = _Codes.BadDecodingError
        except Exception:
            library_log.warning("a request could not be served", exc_info=True)
            code = _Codes.BadInternalError
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = ua.StatusCode(ua.UInt32(code))
        self._respond(header, seqhdr, fault)
        return True

    async def close(self) -> None:
        if self.session is not None:
            await self.session.close_session()

    async def _session_watchdog_loop(self) -> None:
        """Leave time-outs to the listener."""

    async def _check_opening(self, body: Buffer) -> None:
        """Check the certificate before any work is spent on decrypting."""
        asked = struct_from_binary(ua.AsymmetricAlgorithmHeader, body)
        gate, policy = self.iserver.gate, asked.SecurityPolicyURI
        if gate is not None and policy == SecurityPolicyBasic256Sha256.URI:
            self.certificate = await gate.check_certificate(asked.SenderCertificate)
        elif policy != SecurityPolicyNone.URI or self.certificate is not None:
            reason = "it asked for a security policy that is not offered"
            raise TurnedAwayError(_Codes.BadSecurityPolicyRejected, reason)

    async def _serve(
        self, kind: ua.NodeId, header: ua.RequestHeader, seqhdr: Any, body: Buffer
    ) -> bool:
        service, session = kind.Identifier if kind.NamespaceIndex == 0 else 0, self.session
        if not isinstance(service, int) or service in _FORBIDDEN:
            raise ServiceError(_Codes.BadUserAccessDenied)
        if service == _CREATE:
            await self._make_room_for_session()
        elif service not in _DISCOVERY and session is None:
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if service in _LISTS:
            _check_length(body.copy(), *_LISTS[service])
        if session is not None and service == _CALL and session.is_activated():
            # Each sample is one of these, and asyncua would try thirty other services first.
            methods = struct_from_binary(ua.CallParameters, body).MethodsToCall
            self._respond(header, seqhdr, ua.CallResponse(Results=await session.call(methods)))
            return True
        if session is not None and service == _ACTIVATE:
            asked = struct_from_binary(ua.ActivateSessionParameters, body.copy())
            await session.identify(asked.UserIdentityToken, self.certificate)
        elif service == _PUBLISH:
            self.publish_requests += 1
        return bool(await self._process_message(kind, header, seqhdr, body))  # type: ignore[no-untyped-call]

    async def _make_room_for_session(self) -> None:
        is_encrypted = (
            self._connection.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        )
        if self.iserver.gate is not None and not (is_encrypted and self.certificate is not None):
            raise TurnedAwayError(_Codes.BadSecurityPolicyRejected, "its channel is not secured")
        if self.session is not None and self.session.is_activated():
            raise TurnedAwayError(_Codes.BadTooManySessions, "its connection has a session")
        await self.close()

    def _respond(self, header: ua.RequestHeader, seqhdr: Any, response: object) -> None:
        self.send_response(header.RequestHandle, seqhdr, response)  # type: ignore[no-untyped-call]


class _StrangersBuffer(Buffer):
    """Refuses a negative length, on which asyncua would step back and decode without end."""

    def read(self, size: int) -> bytes:
        if size < 0:
            raise ua.UaError("a length is negative")
        return super().read(size)


def _read_header(body: Buffer) -> ua.RequestHeader:
    """Read a request's header but not its extension, which a few bytes can make enormous."""
    nodeid_from_binary(body)  # the session's token; a session belongs to its connection anyway
    body.skip(8)
    handle = Primitives.UInt32.unpack(body)
    body.skip(4)
    Primitives.Bytes.unpack(body)
    timeout = Primitives.UInt32.unpack(body)
    _skip_extension(body)
    return ua.RequestHeader(RequestHandle=handle, TimeoutHint=timeout)


def _skip_extension(body: Buffer) -> None:
    nodeid_from_binary(body)
    if Primitives.Byte.unpack(body):
        Primitives.Bytes.unpack(body)


def _check_length(body: Buffer, before: type | None, bytes_before: int, most: int) -> None:
    if before is ua.ExtensionObject:
        _skip_extension(body)
    elif before is not None:
        struct_from_binary(before, body)
    body.skip(bytes_before)
    if (length := Primitives.Int32.unpack(body)) > most:
        reason = f"it asked for {length:,} operations at once, and the limit is {most:,}"
        raise TurnedAwayError(_Codes.BadTooManyOperations, reason)
