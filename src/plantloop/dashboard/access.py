"""Access rules for web requests, so that no other site in the browser can operate the plant.

A site can reach a port of this computer in three ways, and each has its rule here:

- Its scripts send requests or open a websocket. The browser then names it in ``Origin``.
- It has its own name resolve to this computer (DNS rebinding). That name is then in ``Host``.
- It shows the page in a frame, under a decoy to click on. ``RESPONSE_HEADERS`` forbid frames.
"""

import hashlib
import re
import secrets
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from plantloop.protocol.endpoint import is_loopback

Login = TypeVar("Login")

RESPONSE_HEADERS = {
    # NiceGUI's own scripts are inline and use eval. Still, nothing can come from another host.
    "content-security-policy": (
        "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval'; "
        "style-src 'self' 'unsafe-inline'; img-src 'self' data:; object-src 'none'; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "cross-origin-opener-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
}

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::\d{1,5})?")
_MAX_SESSIONS = 200
_IDLE_TIMEOUT = 12 * 3600


def request_problem(method: str, headers: Mapping[str, str], has_login: bool) -> str | None:
    """Return why a request is refused, or None.

    Args:
        method: The HTTP method, or ``WEBSOCKET``.
        headers: With names in lower case.
        has_login: Whether a login is required. Any host name is then accepted, because a browser
            sends no cookie under a false one.
    """
    host = headers.get("host", "").lower()
    if not (found := _HOST.fullmatch(host)):
        return "the request names no host"
    if not has_login and not is_loopback(found[1] or found[2]):
        return "without a login, the page answers only to localhost, 127.0.0.1 and [::1]"
    origin = headers.get("origin")
    only_reads = method in ("GET", "HEAD")
    if origin is None and not only_reads:
        return "the request does not say which page sent it"
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
        return "the request comes from another site"
    follows_a_link = only_reads and headers.get("sec-fetch-dest") == "document"
    if headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not follows_a_link:
        return "the request comes from another site"
    return None


class WebSessions(Generic[Login]):
    """The logged-in sessions. A session ends after half a day without use, or with the process."""

    def __init__(self) -> None:
        self._sessions: dict[bytes, tuple[Login, float]] = {}

    def begin(self, login: Login, now: float) -> str:
        """Start a session, and return the secret for the browser's cookie."""
        token = secrets.token_urlsafe(32)
        self._sessions[_key(token)] = login, now
        if len(self._sessions) > _MAX_SESSIONS:
            del self._sessions[min(self._sessions, key=lambda key: self._sessions[key][1])]
        return token

    def find(self, token: str, now: float) -> Login | None:
        """Return a session's login, and restart its idle time-out."""
        found = self._sessions.pop(_key(token), None)
        if found is None or now - found[1] > _IDLE_TIMEOUT:
            return None
        self._sessions[_key(token)] = found[0], now
        return found[0]

    def end(self, token: str) -> None:
        """End a session, if it exists."""
        self._sessions.pop(_key(token), None)

    def end_all(self, matches: Callable[[Login], bool]) -> list[Login]:
        """End the sessions whose login matches, and return those logins."""
        ended = {key: login for key, (login, _) in self._sessions.items() if matches(login)}
        for key in ended:
            del self._sessions[key]
        return list(ended.values())


def _key(token: str) -> bytes:
    # Hashed, so that the time a look-up takes says nothing about the tokens in use.
    return hashlib.sha256(token.encode(errors="replace")).digest()
