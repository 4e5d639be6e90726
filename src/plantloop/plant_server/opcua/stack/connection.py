"""One connection's requests: discovery, session management, and dispatch to the other services."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import nodeid_from_binary
from cryptography import x509

from plantloop.plant_server.opcua.authentication import ClientRejectedError
from plantloop.plant_server.opcua.stack import requests
from plantloop.plant_server.opcua.stack.secure_channel import SecureChannel
from plantloop.plant_server.opcua.stack.sessions import NONCE_BYTES, ClientSession, SessionTable
from plantloop.plant_server.opcua.status_codes import fault
from plantloop.plant_server.scan_loop import now
from plantloop.protocol import limits
from plantloop.protocol.security import certificates

_Codes = ua.StatusCodes
# Under asyncua's name, so that it goes where the library's own warnings go.
library_log = logging.getLogger("asyncua.plantloop")

_Reply = Callable[[Any], None]


class ClientConnection:
    """Serves the requests of one connection, which has at most one session.

    A secured server lets a channel without security ask for its endpoints, as the standard
    requires, and nothing else.

    Args:
        table: The server's sessions.
        transport: The connection.
        policies: asyncua's factories of the security policies on offer.
        disconnect: Ends the connection.
    """

    def __init__(
        self,
        table: SessionTable,
        transport: asyncio.Transport,
        policies: list[Any],
        disconnect: Callable[[], None],
    ) -> None:
        self.session: ClientSession | None = None
        self.host, port, *_ = transport.get_extra_info("peername")
        self.address = f"[{self.host}]:{port}" if ":" in self.host else f"{self.host}:{port}"
        self._table = table
        self._own_address = transport.get_extra_info("sockname")
        self._secure = SecureChannel(table, transport, policies)
        self._disconnect = disconnect

    @property
    def certificate(self) -> x509.Certificate | None:
        """The client's certificate, if it is trusted."""
        return self._secure.certificate

    @property
    def who(self) -> str:
        """The client's name in the record."""
        return self.session.who if self.session else f"the client at {self.address}"

    async def process(self, header: ua.Header, body: Buffer) -> bool:
        """Process a chunk, and return whether the client keeps the channel open.

        Raises:
            ClientRejectedError: The connection must end. Decoding may raise anything else.
        """
        is_attached = self.session is not None and self.session.is_attached
        max_bytes = limits.MAX_CONTROLLER_REQUEST_BYTES if is_attached else limits.MAX_REQUEST_BYTES
        message: Any = await self._secure.receive(header, body, max_bytes)
        kind: object = header.MessageType  # asyncua's annotation is wrong: it is bytes
        if kind == ua.MessageType.SecureClose:
            return False
        if message is not None:
            await self._answer(message.request_id(), message.body())
        return True

    async def detach(self) -> None:
        """Tell the session, if there is one, that the connection has ended."""
        if (session := self.session) is not None:
            self.session = None
            await session.detach()

    def abandon(self) -> None:
        """Close the connection, and leave its session alone."""
        self.session = None
        self._disconnect()

    async def _answer(self, request_id: int, body: Buffer) -> None:
        if self.session is None:
            body = _PreSessionBuffer(bytes(body))
        kind = nodeid_from_binary(body)
        header = requests.read_header(body)
        reply = partial(self._reply, request_id, header.RequestHandle)
        number: Any = kind.Identifier if kind.NamespaceIndex == 0 else 0
        try:
            await self._serve(requests.SERVICE_NAMES.get(number), header, body, reply)
        except ClientRejectedError as error:
            self._table.client_log.warn("client_refused", f"refused {self.who}: {error}")
            reply(fault(error.code))
        except ServiceError as error:
            reply(fault(error.code))
        except Exception:
            library_log.warning("a request could not be served", exc_info=True)
            reply(fault(_Codes.BadInternalError))

    async def _serve(
        self, service: str | None, header: ua.RequestHeader, body: Buffer, reply: _Reply
    ) -> None:
        token = header.AuthenticationToken
        if service in requests.SESSION_SERVICES:
            reply(await requests.serve(service, self._activated_session(token), body))
        elif service == "Publish":
            publisher = self._activated_session(token).publisher
            publisher.publish(requests.decode(service, body, requests.ListLimit(0)), header, reply)
        elif service == "GetEndpoints":
            endpoints = await self._endpoints(requests.decode(service, body))
            reply(ua.GetEndpointsResponse(Endpoints=endpoints))
        elif service == "FindServers":
            asked = requests.decode(service, body)
            (endpoint,) = await self._endpoints(ua.GetEndpointsParameters(asked.EndpointUrl))
            is_wanted = not asked.ServerUris or endpoint.Server.ApplicationUri in asked.ServerUris
            reply(ua.FindServersResponse(Servers=[endpoint.Server] if is_wanted else []))
        elif service == "CreateSession":
            reply(ua.CreateSessionResponse(Parameters=await self._create_session(body)))
        elif service == "ActivateSession":
            reply(ua.ActivateSessionResponse(Parameters=await self._activate(token, body)))
        elif service == "CloseSession":
            self._own_session(token)
            await self._close_session()
            reply(ua.CloseSessionResponse())
        elif service in requests.NODE_MANAGEMENT:
            self._activated_session(token)
            raise ServiceError(_Codes.BadUserAccessDenied)
        else:
            raise ServiceError(_Codes.BadServiceUnsupported)

    def _own_session(self, token: ua.NodeId) -> ClientSession:
        if self.session is None or token != self.session.token:
            raise ServiceError(_Codes.BadSessionIdInvalid)
        self.session.heard_at = now()
        return self.session

    def _activated_session(self, token: ua.NodeId) -> ClientSession:
        if not (session := self._own_session(token)).is_activated:
            raise ServiceError(_Codes.BadSessionNotActivated)
        return session

    async def _endpoints(self, asked: ua.GetEndpointsParameters) -> list[ua.EndpointDescription]:
        offered = await self._table.stack.get_endpoints(asked, self._own_address)
        wanted = asked.ProfileUris
        return [each for each in offered if not wanted or each.TransportProfileUri in wanted]

    async def _create_session(self, body: Buffer) -> ua.CreateSessionResult:
        await self._make_room_for_session()
        asked = requests.decode("CreateSession", body)
        if self._secure.is_encrypted:
            self._check_client(asked)
        session = ClientSession(self._table, self, asked)
        self.session = session
        certificate, signature = self._secure.prove_identity(asked.ClientNonce)
        fields: dict[str, Any] = {
            "SessionId": session.session_id,
            "AuthenticationToken": session.token,
            "RevisedSessionTimeout": 1000.0 * session.timeout,
            "ServerNonce": session.nonce,
            "ServerCertificate": certificate,
            "ServerEndpoints": await self._endpoints(ua.GetEndpointsParameters(asked.EndpointUrl)),
            "ServerSignature": signature,
            "MaxRequestMessageSize": limits.MAX_REQUEST_BYTES,
        }
        return ua.CreateSessionResult(**fields)

    def _check_client(self, asked: ua.CreateSessionParameters) -> None:
        if len(asked.ClientNonce or b"") < NONCE_BYTES:
            raise ClientRejectedError(_Codes.BadNonceInvalid, "its session's nonce is too short")
        with suppress(ValueError):
            if certificates.from_der(asked.ClientCertificate) == self.certificate:
                return
        reason = "its session and its channel have different certificates"
        raise ClientRejectedError(_Codes.BadSecurityChecksFailed, reason)

    async def _activate(self, token: ua.NodeId, body: Buffer) -> ua.ActivateSessionResult:
        """Activate this channel's session, or resume one whose connection was lost."""
        session = self._table.sessions.get(token)
        if session is None:
            raise ServiceError(_Codes.BadSessionIdInvalid)
        if session is not self.session:
            if not session.is_activated or session.channel.certificate != self.certificate:
                reason = "it asked for a session that is not its own"
                raise ClientRejectedError(_Codes.BadSessionIdInvalid, reason)
            await self._make_room_for_session()
        asked = requests.decode("ActivateSession", body)
        self._secure.check_proof(session.nonce, asked.ClientSignature)
        await session.activate(asked.UserIdentityToken, self)
        self.session = session
        max_bytes = min(self._secure.max_response_bytes, session.max_response_bytes or math.inf)
        # Half, to leave room for the acknowledgements and sequence numbers beside the data.
        session.publisher.max_bytes = int(min(limits.MAX_NOTIFICATION_BYTES, max_bytes / 2))
        return ua.ActivateSessionResult(ua.ByteString(session.nonce))

    async def _make_room_for_session(self) -> None:
        if self._table.authenticator is not None and not self._secure.is_encrypted:
            reason = "its channel is not secured"
            raise ClientRejectedError(_Codes.BadSecurityPolicyRejected, reason)
        if self.session is not None and self.session.is_activated:
            raise ClientRejectedError(_Codes.BadTooManySessions, "its connection has a session")
        await self._close_session()

    async def _close_session(self) -> None:
        if (session := self.session) is not None:
            self.session = None
            await session.close()

    def _reply(self, request_id: int, handle: int, response: Any) -> None:
        max_bytes = self.session.max_response_bytes if self.session else 0
        self._secure.send(request_id, handle, response, max_bytes or math.inf)


class _PreSessionBuffer(Buffer):
    """Refuses a negative length, on which asyncua would step back and decode without end."""

    def read(self, size: int) -> bytes:
        if size < 0:
            raise ua.UaError("a length is negative")
        return super().read(size)
