"""Authentication of a secured plant server's clients, by certificate and by user."""

import asyncio
import hmac
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from asyncua import ua
from cryptography import x509

from plantloop.core.errors import InputError
from plantloop.protocol.security import certificates
from plantloop.protocol.security.authentication import LoginChecker, LoginError
from plantloop.protocol.security.credentials import own_user
from plantloop.protocol.security.folder import SecurityFolder, listed
from plantloop.protocol.security.users import User, UserRole, read_users

_EXPIRY_NOTICE = timedelta(days=30)


class ClientRejectedError(Exception):
    """A client is refused: it gets the status code, and the record gets the reason."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class VerifiedLogin(NamedTuple):
    """The credentials with which a session was activated.

    Attributes:
        user: The entry of the users file at that time; None for a supervisor's own process.
    """

    certificate: x509.Certificate
    name: str
    role: UserRole
    user: User | None


class Authenticator:
    """Checks certificates and passwords against a security folder, never on the event loop.

    Args:
        folder: The server's security folder.
        run_passwords: By role, the passwords that a supervisor has generated for its processes.

    Raises:
        InputError: The folder cannot be used.
    """

    def __init__(self, folder: Path, run_passwords: Mapping[UserRole, str]) -> None:
        self._folder = SecurityFolder(folder)
        self.certificate, self.key = self._folder.identity()
        if not certificates.application_uri(self.certificate):
            raise InputError(f"{self._folder.certificate} names no OPC UA application URI")
        self._has_users = bool(read_users(self._folder.users))
        self._run_passwords = run_passwords
        self._login_checker = LoginChecker(self._folder.users)
        self._worker = ThreadPoolExecutor(1, "trust")
        self._revision: object = None
        # The logins that are known to be valid in that revision of the folder.
        self._reviewed: set[VerifiedLogin] = set()

    def warnings(self) -> list[str]:
        """Return the warnings to show when the server starts."""
        found = []
        end = self.certificate.not_valid_after_utc
        if end - datetime.now(UTC) < _EXPIRY_NOTICE:
            found.append(f"{self._folder.certificate} expires on {end:%Y-%m-%d}")
        if not self._has_users and not self._run_passwords:
            found.append(f"{self._folder.path} has no users yet; see 'plantloop security user'")
        return found

    async def check_certificate(self, data: bytes | None) -> x509.Certificate:
        """Return a client's certificate, or raise ClientRejectedError unless it is trusted."""
        # The standard lets an untrusted client learn no more than this.
        code = ua.StatusCodes.BadSecurityChecksFailed
        try:
            certificate = certificates.from_der(data)
            problem = await asyncio.get_running_loop().run_in_executor(
                self._worker, self._folder.trust_problem, certificate
            )
        except ValueError as error:
            raise ClientRejectedError(code, "its certificate cannot be read") from error
        except InputError as error:
            raise ClientRejectedError(code, str(error)) from error
        if problem is not None:
            reason = f"its certificate {certificates.label(certificate)} {problem}"
            raise ClientRejectedError(code, reason)
        return certificate

    async def check_user(
        self, name: str, password: str, certificate: x509.Certificate, host: str
    ) -> VerifiedLogin:
        """Return a user's verified login, or raise ClientRejectedError."""
        for role, expected in list(self._run_passwords.items()):
            is_own = name == own_user(role) and certificate == self.certificate
            if is_own and hmac.compare_digest(password.encode(errors="replace"), expected.encode()):
                return VerifiedLogin(certificate, name, role, None)
        # The channel may have been opened before its certificate was removed.
        await self.check_certificate(certificates.to_der(certificate))
        source = f"{host} {certificates.fingerprint(certificate)}"
        try:
            user = await self._login_checker.check(name, password, source)
        except (LoginError, InputError) as error:
            # Without the name: it may be a password, typed into the wrong field.
            reason = f"{error} (with the certificate '{certificates.name_of(certificate)}')"
            raise ClientRejectedError(ua.StatusCodes.BadUserAccessDenied, reason) from error
        return VerifiedLogin(certificate, name, user.role, user)

    async def review(self, logins: set[VerifiedLogin]) -> dict[VerifiedLogin, str]:
        """Return the logins that the folder no longer allows, each with the reason.

        A change counts once two calls in a row have seen it, as an editor may save in steps. A
        folder that cannot be read withdraws nothing: a typing error must not stop the control.
        """
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._worker, self._review, logins)

    def _review(self, logins: set[VerifiedLogin]) -> dict[VerifiedLogin, str]:
        try:
            if (revision := self._folder.revision()) != self._revision:
                self._revision = revision
                self._reviewed = set()
                return {}
            revoked = self._find_revoked(logins - self._reviewed)
            if revoked and self._folder.revision() != revision:
                return {}
        except OSError:
            return {}
        self._reviewed = logins - revoked.keys()
        return revoked

    def _find_revoked(self, logins: Collection[VerifiedLogin]) -> dict[VerifiedLogin, str]:
        if not logins:
            return {}
        trusted = {self.certificate, *listed(self._folder.trusted).values()}
        try:
            users = read_users(self._folder.users)
        except InputError:
            users = None
        revoked = {}
        for each in logins:
            if each.certificate not in trusted:
                label = certificates.label(each.certificate)
                revoked[each] = f"its certificate {label} was taken off the trust list"
            elif each.user is None or users is None:
                continue
            elif each.name not in users:
                revoked[each] = "its user was removed"
            elif users[each.name] != each.user:
                revoked[each] = "its user's password or role was changed"
        return revoked
