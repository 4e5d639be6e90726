"""Security set-up of an asyncua client, for a plant server or any other."""

import asyncio
from typing import Literal

from asyncua import Client, ua
from asyncua.crypto import security_policies

from plantloop.core.errors import LinkError
from plantloop.protocol.security import certificates
from plantloop.protocol.security.credentials import Credentials
from plantloop.protocol.security.folder import SecurityFolder

Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
Mode = Literal["SignAndEncrypt", "Sign"]

_Codes = ua.StatusCodes
_DISTRUST = (
    "it does not trust this client's certificate; its log names the fingerprint, "
    "and the certificate must be put on its trust list"
)
_WRONG_USER = "the user name or the password is wrong, or has been wrong too often just now"
_REFUSALS: dict[int, str] = {
    _Codes.BadSecurityChecksFailed: _DISTRUST,
    _Codes.BadCertificateUntrusted: _DISTRUST,
    _Codes.BadCertificateTimeInvalid: "by its clock, this client's certificate is out of date",
    _Codes.BadUserAccessDenied: _WRONG_USER,
    _Codes.BadIdentityTokenRejected: "it needs a user name and a password that it knows",
    _Codes.BadIdentityTokenInvalid: "it needs a user name and a password that it knows",
    _Codes.BadSecurityPolicyRejected: "it is secured, and needs a certificate and a user",
    _Codes.BadTooManySessions: "it has reached its limit of clients",
}


class TrustError(LinkError):
    """The server cannot be trusted with a password. Trying again will not help."""


async def secure(
    client: Client,
    login: Credentials,
    policy: Policy = "Basic256Sha256",
    mode: Mode = "SignAndEncrypt",
) -> None:
    """Set up a client that has not connected yet. This asks the server for its certificate.

    The channel is then bound to that certificate, so only its key's holder sees the password.

    Raises:
        InputError: The login's folder cannot be used.
        TrustError: The server does not offer this security, or is not on the trust list.
        OSError, TimeoutError, asyncua.ua.UaError: As from ``connect``.
    """
    folder = SecurityFolder(login.folder)
    url = client.server_url.geturl()
    certificate, key = await asyncio.to_thread(folder.identity)
    kind = getattr(security_policies, f"SecurityPolicy{policy}")
    mode_code = ua.MessageSecurityMode[mode]
    offered = await client.connect_and_get_server_endpoints()
    wanted = (kind.URI, mode_code)
    fitting = [each for each in offered if (each.SecurityPolicyUri, each.SecurityMode) == wanted]
    if not fitting:
        others = ", ".join(dict.fromkeys(map(_security_of, offered))) or "nothing"
        raise TrustError(f"the server at {url} does not offer {policy} {mode}, but only {others}")
    try:
        theirs = certificates.from_der(fitting[0].ServerCertificate)
    except ValueError as error:
        raise TrustError(f"the server at {url} shows no valid certificate") from error
    if (problem := await asyncio.to_thread(folder.trust_problem, theirs)) is not None:
        label = certificates.label(theirs)
        raise TrustError(f"the certificate {label} of the server at {url} {problem}")
    client.application_uri = certificates.application_uri(certificate)
    client.security_policy = kind(theirs, certificate, key, mode_code)
    client.uaclient.set_security(client.security_policy)
    if login.user:
        if mode == "Sign" and _would_show_password(fitting[0]):
            raise TrustError(f"the server at {url} would take the password unencrypted")
        client.set_user(login.user)
        client.set_password(login.password)


def explain_refusal(error: Exception) -> str:
    """Return in words why a server refused ``connect``."""
    if isinstance(error, ua.UaStatusCodeError) and error.code in _REFUSALS:
        return f"{_REFUSALS[error.code]} ({ua.StatusCode(error.code).name})"
    return str(error)


def _security_of(endpoint: ua.EndpointDescription) -> str:
    if endpoint.SecurityMode == ua.MessageSecurityMode.None_:
        return "no security"
    policy = certificates.file_stem(str(endpoint.SecurityPolicyUri).rpartition("#")[2])
    return f"{policy} {endpoint.SecurityMode.name}"


def _would_show_password(endpoint: ua.EndpointDescription) -> bool:
    return any(
        token.TokenType == ua.UserTokenType.UserName
        and token.SecurityPolicyUri == security_policies.SecurityPolicyNone.URI
        for token in endpoint.UserIdentityTokens or ()
    )
