"""One attempt to deliver a notice. No message quotes the URL, an argument, or what came back."""

import base64
import os
import queue
import shutil
import signal
import ssl
import subprocess
import sys
import threading
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import unquote, urlsplit

from plantloop.core.errors import ScenarioError
from plantloop.core.files import expand_home
from plantloop.protocol.endpoint import is_loopback
from plantloop.scenario.notify import NotifyTarget

_SCRIPTS = (".py", ".sh", ".js", ".pl", ".rb", ".ps1")


def check_target(target: NotifyTarget) -> None:
    """Raise ScenarioError if the command's folder, program or script is missing."""
    if target.command is None:
        return
    folder = Path(target.folder or "")
    if not folder.is_dir():
        raise ScenarioError(f"{folder} is no folder", "notify.folder")
    program, *arguments = target.command
    if _find_program(program, folder) is None:
        name, _, rest = program.partition(" ")
        problem = f"there is no executable program '{name}' on the PATH or in {folder}"
        if rest:
            problem = f"'{name} ...' is no executable program; give each argument its own entry"
        raise ScenarioError(problem, "notify.command")
    script = arguments[0] if arguments else ""
    is_script = script.endswith(_SCRIPTS) and not script.startswith("-") and "://" not in script
    if is_script and not (folder / script).is_file():
        raise ScenarioError(f"the script {folder / script} is missing", "notify.command")


def delivery_problem(
    target: NotifyTarget, body: bytes, timeout: float, show_output: bool = False
) -> str | None:
    """Deliver a notice within ``timeout`` seconds, and return why that failed, if it did."""
    if target.url is None:
        return _run(target, body, timeout, show_output)
    # On a thread: a socket's time-out covers neither the name look-up nor a reply that trickles.
    results: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    url = target.url
    threading.Thread(target=lambda: results.put(_post(url, body, timeout)), daemon=True).start()
    try:
        return results.get(timeout=timeout)
    except queue.Empty:
        return f"the web server did not answer within {timeout:g} s"


def _find_program(name: str, folder: Path) -> str | None:
    found = shutil.which(folder / expand_home(name))
    if Path(name).name == name:
        # A virtual environment that was never activated leaves no python on the PATH.
        found = shutil.which(name) or found or (sys.executable if name == "python" else None)
    return found and str(Path(found).absolute())


def _run(target: NotifyTarget, body: bytes, timeout: float, show_output: bool) -> str | None:
    assert target.command is not None
    name, *arguments = target.command
    folder = Path(target.folder or "")
    output = None if show_output else subprocess.DEVNULL
    # A group of its own: Ctrl-C must not end it, and a time-out must end all of it.
    group: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        group = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    command = [_find_program(name, folder) or name, *arguments]
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=output, stderr=output, cwd=folder, **group
        )
    except OSError as error:
        return f"the command could not be started: {error.strerror}"
    with process:
        try:
            process.communicate(body, timeout)
        except subprocess.TimeoutExpired:
            return f"the command did not end within {timeout:g} s, and was killed"
        finally:
            if process.poll() is None:
                if sys.platform != "win32":
                    with suppress(OSError):
                        os.killpg(process.pid, signal.SIGKILL)
                process.kill()
    return f"the command ended with status {process.returncode}" if process.returncode else None


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirect with a GET, and so lose the notice without an error."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _post(url: str, body: bytes, timeout: float) -> str | None:
    parts = urlsplit(url)
    headers = {"Content-Type": "application/json", "User-Agent": "plantloop"}
    if parts.username is not None:
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    bare = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname or "") else None)
    try:
        opener = urllib.request.build_opener(proxies, _NoRedirect)
        opener.open(urllib.request.Request(bare, body, headers), timeout=timeout).close()
    except HTTPError as error:
        error.close()
        return f"the web server answered with status {error.code}"
    except (OSError, HTTPException, ValueError) as error:
        cause = error.reason if isinstance(error, URLError) else error
        if isinstance(cause, TimeoutError):
            return f"the web server did not answer within {timeout:g} s"
        if isinstance(cause, ssl.SSLError):
            return f"no secure connection to the web server: {cause.reason}"
        words = getattr(cause, "strerror", None) or type(cause).__name__
        return f"the web server cannot be reached: {words}"
    return None
