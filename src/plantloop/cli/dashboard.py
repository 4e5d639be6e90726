"""The command ``dashboard``. The process of ``run --dashboard`` runs this module too."""

import importlib.util
import os
import queue
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from plantloop.cli import display, options
from plantloop.core.errors import InputError
from plantloop.core.logs import LineWriter, open_log
from plantloop.protocol.endpoint import Endpoint, is_loopback
from plantloop.protocol.security.credentials import Credentials
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_process import ChildProcess
from plantloop.runtime.parent_pipe import ParentPipe, signal_on_launcher_death
from plantloop.runtime.stop_signals import EXIT_BAD_INPUT, EXIT_INTERRUPTED, on_stop_signals


def dashboard(
    endpoint: options.ServerUrl,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=65535, help="0 for any free one. Default: 8480 if it is free."
        ),
    ] = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Beyond loopback, add --users.")
    ] = "127.0.0.1",
    users: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Ask for a login: one of this security folder's users."),
    ] = None,
    https_certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    https_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The certificate's private key.")
    ] = None,
    security: options.SecurityOption = None,
    user: options.UserOption = None,
    password_file: options.PasswordFileOption = None,
) -> None:
    """Serve the operator's page for a plant, until Ctrl-C. It waits for the plant server."""
    _require_extra()
    from plantloop.dashboard.listen_address import ListenAddress

    address = options.parse_endpoint(endpoint)
    site = ListenAddress(host, port, users, https_certificate, https_key)
    site.check()
    login = options.read_credentials(security, user, password_file)
    with site.listen() as listener, open_log(None, display.warn, "info") as log:
        from plantloop.dashboard.link import PlantLink
        from plantloop.dashboard.web_server import Dashboard

        if not is_loopback(host) and https_certificate is None:
            log.warning("without --https-certificate, passwords cross the network unencrypted")
        server = Dashboard(PlantLink(address, login, log), site, listener, log)
        with on_stop_signals(lambda _: server.stop()):
            server.run(_announce)
    raise typer.Exit(EXIT_INTERRUPTED)


def check_run(in_process: bool, security: Path | None) -> None:
    """Raise InputError unless a run can have a page. ``security`` is its server's folder."""
    if in_process:
        raise InputError("--dashboard needs a plant server to watch; drop --in-process")
    _require_extra()
    from plantloop.dashboard.listen_address import ListenAddress

    ListenAddress(users=security).check()


def _require_extra() -> None:
    if importlib.util.find_spec("nicegui") is None:
        raise InputError(
            'the dashboard needs NiceGUI; in plantloop\'s folder, run: pip install ".[dashboard]"'
        )


@contextmanager
def beside_run(
    folder: RunFolder, wanted: bool
) -> Iterator[Callable[[str, Credentials | None], None]]:
    """Run the dashboard's process during a run, and yield a function that sends it the endpoint.

    If that process fails, the run goes on.
    """
    if not wanted:
        yield lambda url, login: None
        return
    output = LineWriter(display.warn)
    is_over = False

    def on_message(message: dict[str, Any]) -> None:
        if "url" in message:
            _announce(message["url"])
        elif "exit" in message and not is_over:
            output(
                f"the dashboard ended with status {message['exit']}, and the run goes on; "
                "'plantloop dashboard --endpoint URL' starts another"
            )

    def send_endpoint(url: str, login: Credentials | None) -> None:
        # Through the pipe, because any user can read a password in a process's arguments.
        child.send(endpoint=url, login=login and [str(login.folder), login.user, login.password])

    child = ChildProcess([str(folder.path.absolute())], on_message, output, __name__)
    try:
        yield send_endpoint
    finally:
        is_over = True
        child.end()
        output.close()


def _announce(url: str) -> None:
    display.say(f"dashboard at {url}")


def _child(folder: str) -> int:
    signal_on_launcher_death("SIGKILL")
    parent_pipe = ParentPipe()
    messages: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    parent_pipe.listen(messages.put, lambda: os._exit(EXIT_INTERRUPTED))
    from plantloop.dashboard.link import PlantLink
    from plantloop.dashboard.listen_address import ListenAddress
    from plantloop.dashboard.web_server import Dashboard

    settings = messages.get()
    login = settings["login"] and Credentials(Path(settings["login"][0]), *settings["login"][1:])
    # A secured plant's page needs a login, or anybody at this computer could operate it.
    site = ListenAddress(users=login.folder if login else None)
    try:
        site.check()
        with site.listen() as listener, open_log(RunFolder(Path(folder)).log("dashboard")) as log:
            link = PlantLink(Endpoint.parse(settings["endpoint"]), login, log)
            Dashboard(link, site, listener, log).run(lambda url: parent_pipe.send(url=url))
    except InputError as error:
        display.warn(f"error: {error}")
        return EXIT_BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(_child(sys.argv[1]))
