"""Middleware for all requests: it refuses those of other sites, and requires the login."""

import asyncio
import time
from collections.abc import Callable, Mapping
from functools import partial
from html import escape
from pathlib import Path
from string import Template
from typing import cast
from urllib.parse import parse_qs

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from plantloop.core.errors import InputError
from plantloop.core.logs import Log
from plantloop.dashboard import access
from plantloop.dashboard.commands import WebUser
from plantloop.protocol.security.authentication import LoginChecker, LoginError
from plantloop.protocol.security.users import User, UserRole, read_users

_LOGIN_PAGE = Template(Path(__file__).with_name("login.html").read_text(encoding="utf-8"))
_USER_KEY = "plantloop.user"
_MAX_FORM_BYTES = 8192
_SEE_OTHER = 303
_REVIEW_SECONDS = 0.25


def user_of(request: HTTPConnection) -> WebUser:
    """Return the user of a request that the middleware has accepted."""
    return cast(WebUser, request.scope[_USER_KEY])


class AuthMiddleware:
    """ASGI middleware. It checks pages, websockets and their polling fallback alike.

    Args:
        app: The application to protect.
        users: The file of those who may log in; None for no login.
        port: Names the cookie, since browsers share cookies among the ports of a host.
        log: Records logins.
        on_revoked: Is called with the name of a removed or changed user, once logged out.
    """

    def __init__(
        self,
        app: ASGIApp,
        users: Path | None,
        port: int,
        log: Log,
        on_revoked: Callable[[str], None],
    ) -> None:
        self._app = app
        self._users_file = users
        self._on_revoked = on_revoked
        self._checker = None if users is None else LoginChecker(users)
        self._cookie = f"plantloop-{port}"
        self._log = log
        self._sessions: access.WebSessions[tuple[str, User]] = access.WebSessions()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            review = asyncio.create_task(self._review_logins())
            try:
                await self._app(scope, receive, send)
            finally:
                review.cancel()
            return

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(access.RESPONSE_HEADERS)
            await send(message)

        token = HTTPConnection(scope).cookies.get(self._cookie, "")

        answer = await self._answer(scope, receive, token)
        if answer is None:
            if scope["type"] == "websocket" and self._checker is not None:
                receive = partial(self._receive_while_logged_in, receive, token)
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await answer(scope, receive, send_with_headers)

    async def _answer(self, scope: Scope, receive: Receive, token: str) -> Response | None:
        """Return the middleware's own response, or None to pass the request on."""
        method = scope.get("method", "WEBSOCKET")
        headers = HTTPConnection(scope).headers
        if why := access.request_problem(method, headers, self._checker is not None):
            return PlainTextResponse(f"Refused: {why}.", 403)
        user = self._find_user(token)
        match method, scope["path"]:
            case "POST", "/_login" if self._checker:
                return await self._log_in(Request(scope, receive), self._checker)
            case "POST", "/_logout":
                self._sessions.end(token)
                return RedirectResponse("/", _SEE_OTHER)
            case "GET", "/_login":
                return RedirectResponse("/", _SEE_OTHER)
            case "GET", "/" if user is None:
                return _login_page("", 200)
        if user is None:
            return PlainTextResponse("Log in first.", 401)
        scope[_USER_KEY] = user
        return None

    async def _receive_while_logged_in(self, receive: Receive, token: str) -> Message:
        """Return a websocket's next message, or its end once its login has ended.

        This also keeps the session of an open page alive, and so its stop button.
        """
        message = asyncio.ensure_future(receive())
        try:
            while True:
                await asyncio.wait([message], timeout=_REVIEW_SECONDS)
                if self._find_user(token) is None:
                    return {"type": "websocket.disconnect", "code": 1008}
                if message.done():
                    return message.result()
        finally:
            message.cancel()

    def _find_user(self, token: str) -> WebUser | None:
        """Return the user of a session, or None if it is not logged in."""
        if self._checker is None:
            return WebUser()
        if (found := self._sessions.find(token, time.monotonic())) is None:
            return None
        name, user = found
        return WebUser(name, user.role.includes(UserRole.OPERATOR))

    async def _review_logins(self) -> None:
        """Log out each user who is removed or changed.

        A change counts once two readings in a row show it, as an editor may save in steps.
        """
        before = None
        while self._users_file is not None:
            await asyncio.sleep(_REVIEW_SECONDS)
            try:
                users = read_users(self._users_file)
            except InputError:
                continue  # a typing error in the file must not disable anybody's stop button
            if users == before:
                self._log_out_all_but(users)
            before = users

    def _log_out_all_but(self, users: Mapping[str, User]) -> None:
        ended = self._sessions.end_all(lambda login: users.get(login[0]) != login[1])
        for name in {name for name, _ in ended}:
            self._log.warning(f"logged {name} out: that user was removed or changed", user=name)
            self._on_revoked(name)

    async def _log_in(self, request: Request, checker: LoginChecker) -> Response:
        body = b""
        try:
            async for chunk in request.stream():
                if len(body := body + chunk) > _MAX_FORM_BYTES:
                    return _login_page("That is too long for a name and a password.", 413)
        except ClientDisconnect:
            return Response(status_code=400)
        form = parse_qs(body.decode(errors="replace"))
        name, password = (form.get(field, [""])[0] for field in ("name", "password"))
        source = request.client.host if request.client else ""
        try:
            user = await checker.check(name, password, source=source)
        except InputError as error:
            self._log.error(str(error))
            return _login_page("Nobody can log in: the file of users cannot be read.", 503)
        except LoginError as error:
            self._log.warning(f"refused a login from {source}: {error}")
            return _login_page(f"Not logged in: {error}.", 401)
        self._log.info(f"{name} logged in from {source}", user=name)
        token = self._sessions.begin((name, user), time.monotonic())
        response = RedirectResponse("/", _SEE_OTHER)
        is_encrypted = request.url.scheme == "https"
        response.set_cookie(
            self._cookie, token, secure=is_encrypted, httponly=True, samesite="strict"
        )
        return response


def _login_page(problem: str, status: int) -> Response:
    text = _LOGIN_PAGE.substitute(problem=escape(problem))
    return HTMLResponse(text, status, {"cache-control": "no-store"})
