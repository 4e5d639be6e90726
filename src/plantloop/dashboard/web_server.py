"""The dashboard's web server. NiceGUI keeps its state in modules, so a process has one."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request, Response
from nicegui import app, ui

from plantloop.core.errors import describe
from plantloop.core.logs import Log, forward_asyncua
from plantloop.dashboard.auth_middleware import AuthMiddleware, user_of
from plantloop.dashboard.commands import CommandSender
from plantloop.dashboard.link import PlantLink
from plantloop.dashboard.listen_address import ListenAddress
from plantloop.dashboard.page import OperatorPage

_STYLE = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><rect width="16" height="16" '
    'rx="3" fill="#555d64"/><path d="M2 12h3c2 0 1-9 4-8s1 2 5 2" fill="none" stroke="#fff" '
    'stroke-width="1.6"/></svg>'
)


class Dashboard:
    """Serves the page on a listening socket until ``stop`` is called."""

    def __init__(
        self, link: PlantLink, site: ListenAddress, listener: socket.socket, log: Log
    ) -> None:
        self._link = link
        self._listener = listener
        port = listener.getsockname()[1]
        self._url = site.url(port)
        forward_asyncua(log)
        # These log every port scan and mistyped address.
        for name in ("uvicorn", "engineio", "socketio", "nicegui"):
            logging.getLogger(name).setLevel(logging.ERROR)
        pages = _application(link, log)
        middleware = AuthMiddleware(pages, site.users_file, port, log, link.release_leases)
        self._server = _UvicornServer(
            uvicorn.Config(
                middleware,
                log_config=None,
                access_log=False,
                proxy_headers=False,
                server_header=False,
                ssl_certfile=site.certificate,
                ssl_keyfile=site.key,
                timeout_graceful_shutdown=1,
                ws_max_size=65536,
                ws_per_message_deflate=False,
            )
        )

    def run(self, on_ready: Callable[[str], None]) -> None:
        """Serve, and call ``on_ready`` with the page's address."""
        asyncio.run(self._run(on_ready))

    def stop(self) -> None:
        """Make ``run`` return. Any thread or signal handler may call this."""
        self._server.should_exit = True

    async def _run(self, on_ready: Callable[[str], None]) -> None:
        following = asyncio.create_task(self._link.run())
        on_ready(self._url)  # the socket listens already, so an early browser only waits
        try:
            await self._server.serve([self._listener])
        finally:
            following.cancel()
            await asyncio.wait([following])


class _UvicornServer(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the command, which treats them as all commands do."""
        yield


def _application(link: PlantLink, log: Log) -> FastAPI:
    outer = FastAPI(openapi_url=None)

    @outer.post("/_stop")
    async def stop(request: Request) -> dict[str, str]:
        return (await CommandSender(link, user_of(request), log).stop())._asdict()

    @outer.get("/_alive")
    async def alive() -> Response:
        return Response(status_code=204, headers={"cache-control": "no-store"})

    @ui.page("/")
    def page(request: Request) -> None:
        ui.add_head_html(f"<style>{_STYLE}</style>")
        OperatorPage(link, user_of(request), log)

    app.on_exception(lambda error: log.error(f"the page failed: {describe(error)}"))
    ui.run_with(
        outer,
        title="plantloop",
        favicon=_ICON,
        language="en-US",
        binding_refresh_interval=None,
        reconnect_timeout=10,
        message_history_length=50,
        gzip_middleware_factory=None,
        tailwind=False,
        show_welcome_message=False,
    )
    return outer
