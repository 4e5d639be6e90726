"""One connection's transport and secure channel (OPC UA part 6, 6.7 and 7.1).

asyncua splits, signs and encrypts the chunks. This module uses its internals for that, which is
one reason why its version is pinned narrowly.
"""

import asyncio
import math
from dataclasses import replace
from typing import Any, cast

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256, SecurityPolicyNone
from asyncua.ua import ua_binary
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from plantloop.plant_server.opcua.authentication import ClientRejectedError
from plantloop.plant_server.opcua.stack.requests import read_header
from plantloop.plant_server.opcua.stack.sessions import SessionTable
from plantloop.plant_server.opcua.status_codes import fault
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_DEFAULT_TOKEN_MILLISECONDS = 3_600_000


class SecureChannel:
    """Turns chunks into requests, and responses into chunks.

    Attributes:
        certificate: The client's certificate, if it is trusted.
        max_response_bytes: The largest response that the client accepts.
    """

    def __init__(
        self, table: SessionTable, transport: asyncio.Transport, policies: list[Any]
    ) -> None:
        self.certificate: x509.Certificate | None = None
        self.max_response_bytes = math.inf
        self._table = table
        self._transport = transport
        # asyncua's client applies these to replies too, so `receive` checks the request limit.
        self._limits = TransportLimits(
            limits.MAX_CHUNK_BYTES,
            limits.MAX_CHUNK_BYTES,
            4096,
            limits.MAX_CONTROLLER_REQUEST_BYTES,
        )
        self._connection = SecureConnection(SecurityPolicyNone(), self._limits)  # type: ignore[no-untyped-call]
        self._connection.set_policy_factories(policies)
        self._hello: ua.Hello | None = None

    @property
    def is_encrypted(self) -> bool:
        """Whether the client has a trusted certificate, and messages are signed and encrypted."""
        mode = self._connection.security_policy.Mode
        return self.certificate is not None and mode == ua.MessageSecurityMode.SignAndEncrypt

    async def receive(self, header: ua.Header, body: Buffer, max_bytes: int) -> ua.Message | None:
        """Process a chunk, and return the service request that it completes, if any.

        Raises:
            ClientRejectedError: The connection must end. Decoding may raise anything else.
        """
        kind: object = header.MessageType  # asyncua's annotation is wrong: it is bytes
        if self._connection._incoming_size + header.body_size > max_bytes:
            reason = f"its request is larger than {max_bytes:,} bytes"
            raise ClientRejectedError(_Codes.BadRequestTooLarge, reason)
        if kind == ua.MessageType.Hello:
            self._acknowledge(ua_binary.struct_from_binary(ua.Hello, body))
            return None
        if not self._connection.is_open():
            if kind != ua.MessageType.SecureOpen or self._hello is None:
                raise ClientRejectedError(_Codes.BadSecureChannelIdInvalid, "it opened no channel")
            await self._check_opening(body.copy())
        try:
            message = self._connection.receive_from_header_and_body(header, body)
        except InvalidSignature as error:
            reason = "its message is not signed with its certificate's key"
            raise ClientRejectedError(_Codes.BadSecurityChecksFailed, reason) from error
        except ua.uaerrors.BadRequestTooLarge as error:
            reason = "its chunks are larger, or more, than was agreed"
            raise ClientRejectedError(_Codes.BadTcpMessageTooLarge, reason) from error
        if message is not None and kind == ua.MessageType.SecureOpen:
            self._open(message)
            return None
        return cast(ua.Message | None, message)

    def send(
        self, request_id: int, handle: int, response: Any, max_bytes: float = math.inf
    ) -> None:
        """Send a response, or BadResponseTooLarge if it exceeds this or the channel's limit.

        The client matches it to its request by ``request_id`` and ``handle``.
        """
        response.ResponseHeader.RequestHandle = handle
        body = ua_binary.struct_to_binary(response)
        is_too_large = len(body) > min(max_bytes, self.max_response_bytes)
        if is_too_large and not isinstance(response, ua.ServiceFault):
            self.send(request_id, handle, fault(_Codes.BadResponseTooLarge))
        elif not self._transport.is_closing():
            self._transport.write(self._connection.message_to_binary(body, request_id=request_id))

    def prove_identity(self, nonce: bytes | None) -> tuple[bytes | None, ua.SignatureData]:
        """Return our certificate, and our signature over the client's certificate and nonce."""
        policy: Any = self._connection.security_policy
        if not self.is_encrypted:
            return policy.host_certificate, ua.SignatureData()
        signed = (policy.peer_certificate or b"") + (nonce or b"")
        signature = ua.ByteString(policy.asymmetric_cryptography.signature(signed))
        algorithm = ua.String(policy.AsymmetricSignatureURI)
        return policy.host_certificate, ua.SignatureData(algorithm, signature)

    def check_proof(self, nonce: bytes, proof: ua.SignatureData) -> None:
        """Raise ClientRejectedError unless the client has signed our certificate and this nonce."""
        policy: Any = self._connection.security_policy
        try:
            signed = (policy.host_certificate or b"") + nonce
            policy.asymmetric_cryptography.verify(signed, proof.Signature or b"")
        except InvalidSignature as error:
            reason = "its signature of the session's nonce is wrong"
            raise ClientRejectedError(_Codes.BadApplicationSignatureInvalid, reason) from error

    def _acknowledge(self, hello: ua.Hello) -> None:
        if self._hello is not None:
            raise ClientRejectedError(_Codes.BadTcpMessageTypeInvalid, "it sent a second Hello")
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < limits.MIN_CHUNK_BYTES:
            reason = f"its buffers are smaller than {limits.MIN_CHUNK_BYTES:,} bytes"
            raise ClientRejectedError(_Codes.BadTcpNotEnoughResources, reason)
        self._hello = hello
        agreed = self._limits
        # Each side sends no more than the other receives.
        agreed.max_send_buffer = min(hello.ReceiveBufferSize, limits.MAX_CHUNK_BYTES)
        agreed.max_recv_buffer = min(hello.SendBufferSize, limits.MAX_CHUNK_BYTES)
        answer = ua.Acknowledge(
            ReceiveBufferSize=ua.UInt32(agreed.max_recv_buffer),
            SendBufferSize=ua.UInt32(agreed.max_send_buffer),
            MaxMessageSize=ua.UInt32(agreed.max_message_size),
            MaxChunkCount=ua.UInt32(agreed.max_chunk_count),
        )
        kind = cast(Any, ua.MessageType.Acknowledge)
        self._transport.write(ua_binary.uatcp_to_binary(kind, answer))

    async def _check_opening(self, body: Buffer) -> None:
        """Check the certificate before any work is spent on decrypting."""
        asked = ua_binary.struct_from_binary(ua.AsymmetricAlgorithmHeader, body)
        authenticator = self._table.authenticator
        if authenticator and asked.SecurityPolicyURI == SecurityPolicyBasic256Sha256.URI:
            self.certificate = await authenticator.check_certificate(asked.SenderCertificate)
        elif asked.SecurityPolicyURI != SecurityPolicyNone.URI or self.certificate is not None:
            reason = "it asked for a security policy that is not offered"
            raise ClientRejectedError(_Codes.BadSecurityPolicyRejected, reason)

    def _open(self, message: Any) -> None:
        """Serve OpenSecureChannel, which issues or renews the channel's keys."""
        connection = self._connection
        body = message.body()
        ua_binary.nodeid_from_binary(body)
        header = read_header(body)
        asked = ua_binary.struct_from_binary(ua.OpenSecureChannelParameters, body)
        self._check_parameters(asked, message.SecurityHeader().SecurityPolicyURI)
        lifetime = ua.UInt32(asked.RequestedLifetime or _DEFAULT_TOKEN_MILLISECONDS)
        result = connection.open(replace(asked, RequestedLifetime=lifetime), self._table.stack)
        response = ua.OpenSecureChannelResponse(Parameters=result)
        response.ResponseHeader.RequestHandle = header.RequestHandle
        kind = cast(Any, ua.MessageType.SecureOpen)
        reply = ua_binary.struct_to_binary(response)
        self._transport.write(connection.message_to_binary(reply, kind, message.request_id()))
        assert self._hello is not None
        chunk_bytes = MessageChunk.max_body_size(
            connection.security_policy.symmetric_cryptography, self._limits.max_send_buffer
        )
        self.max_response_bytes = min(
            self._hello.MaxMessageSize or math.inf,
            self._hello.MaxChunkCount * chunk_bytes or math.inf,
        )

    def _check_parameters(self, asked: ua.OpenSecureChannelParameters, policy_uri: str) -> None:
        policy = self._connection.security_policy
        if policy_uri != policy.URI:
            raise ClientRejectedError(_Codes.BadSecurityPolicyRejected, "it mixed two policies")
        if asked.SecurityMode != policy.Mode:
            reason = "it asked for a security mode that is not offered"
            raise ClientRejectedError(_Codes.BadSecurityModeRejected, reason)
        if (asked.RequestType == ua.SecurityTokenRequestType.Renew) != self._connection.is_open():
            reason = "it opened its channel twice, or renewed one that is not open"
            raise ClientRejectedError(_Codes.BadRequestTypeInvalid, reason)
        if self.is_encrypted and len(asked.ClientNonce or b"") < policy.secure_channel_nonce_length:
            raise ClientRejectedError(_Codes.BadNonceInvalid, "its channel's nonce is too short")
