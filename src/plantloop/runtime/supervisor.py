"""Runs a scenario as processes: one server, and one for each controller."""

import json
import math
import queue
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from plantloop.core.errors import InputError
from plantloop.core.logs import LineWriter, Log
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials, own_user
from plantloop.protocol.security.users import UserRole
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_main import stop_limit
from plantloop.runtime.child_process import ChildProcess
from plantloop.runtime.progress import RunProgress
from plantloop.runtime.restarts import RestartPolicy
from plantloop.runtime.stop_signals import on_stop_signals
from plantloop.scenario.loading import Scenario

# Windows delivers Ctrl-C only between waits.
_MAX_WAIT = 0.25


@dataclass(frozen=True)
class RunCallbacks:
    """Who is told where the server listens, how far it is, and what the children print."""

    listening: Callable[[str], None]
    progress: Callable[[RunProgress], None]
    output: Callable[[str], None]


class Supervisor:
    """Starts the processes of a run, and sees every one of them gone.

    Attributes:
        derived: The server got as far as writing the folder's derived files.
    """

    def __init__(
        self, scenario: Scenario, folder: RunFolder, log: Log, watcher: RunCallbacks
    ) -> None:
        self.derived = False
        self._scenario = scenario
        self._folder = folder
        self._log = log
        self._watcher = watcher
        # Each message with the name of the controller that it is from, or None for the server.
        self._inbox: queue.SimpleQueue[tuple[str | None, dict[str, Any]]] = queue.SimpleQueue()
        self._children: dict[str | None, ChildProcess] = {}
        self._outcome: RunOutcome | None = None
        self._refusal = ""
        self._stop_asked = False
        self._kill_at = math.inf
        self._url = ""
        self._restarts = RestartPolicy(scenario.resolved["safety"]["restarts"])
        # For this run alone. They travel only through the children's standard input.
        self._run_passwords = {role: secrets.token_urlsafe(32) for role in UserRole}

    def login(self, role: UserRole) -> Credentials | None:
        """Return how a process of this run gets into its server; None if that is not secured."""
        security = self._scenario.server.security_folder
        return (
            None
            if security is None
            else Credentials(security, own_user(role), self._run_passwords[role])
        )

    def run(self, endpoint: Endpoint) -> RunOutcome:
        """Run to the end. A stop signal ends the run in order; a second one kills the server.

        A server with hardware is never killed in a hurry: it must leave that safe.

        Raises:
            InputError: The server could not start.
        """
        # Through a bounded buffer, so that a blocked terminal never blocks a child's print.
        output = LineWriter(self._watcher.output)
        has_hardware = self._scenario.hardware.is_usable
        with on_stop_signals(lambda name: self._post(None, {"signal": name}), has_hardware):
            try:
                table = json.dumps(self._scenario.resolved["server"])
                self._start(None, output, self._scenario.name, str(endpoint), table)
                for name in self._scenario.controllers:
                    self._start(name, output, name)
                status = self._supervise(output)
            finally:
                for child in self._children.values():
                    child.ask_to_stop()
                for source, child in self._children.items():
                    child.end(stop_limit(self._scenario) if source is None else 0.2)
                output.close()
        if self._refusal:
            raise InputError(self._refusal)
        if self._outcome is not None:
            return self._outcome
        reason = f"the plant server ended unexpectedly, with status {status}"
        if self._stop_asked:
            reason = "the plant server had to be killed"
        self._log.error(reason)
        return RunOutcome("interrupted" if self._stop_asked else "failed", reason)

    def _post(self, source: str | None, message: dict[str, Any]) -> None:
        self._inbox.put((source, message))

    def _start(self, name: str | None, output: LineWriter, *arguments: str) -> None:
        role = "server" if name is None else "controller"
        command = [role, str(self._folder.path.absolute()), *arguments]
        child = self._children[name] = ChildProcess(command, partial(self._post, name), output)
        self._log.info("started a process", role=role, controller=name, pid=child.pid)
        if name is None:
            child.send(run_passwords=self._run_passwords)
        else:
            self._restarts.started(name, time.monotonic())
            if self._url:
                self._direct(child)

    def _direct(self, controller: ChildProcess) -> None:
        security, password = (
            self._scenario.server.security,
            self._run_passwords[UserRole.CONTROLLER],
        )
        controller.send(endpoint=self._url, security=security, password=password)

    def _supervise(self, output: LineWriter) -> int:
        """Pass messages on until the server has exited, and return its status."""
        server = self._children[None]
        while True:
            if self._outcome is None and time.monotonic() > self._kill_at:
                server.end()
            for name in self._restarts.take_due(time.monotonic()):
                if self._outcome is None and not self._stop_asked:
                    self._children[name].end()
                    self._start(name, output, name)
            try:
                source, message = self._inbox.get(timeout=_MAX_WAIT)
            except queue.Empty:
                continue
            if "exit" not in message:
                self._handle(message, server)
                continue
            self._log.info("a process ended", controller=source, status=message["exit"])
            if source is None:
                return int(message["exit"])
            if message["exit"] != 0:
                sequel = self._restarts.crashed(source, time.monotonic())
                server.send(exited=[source, message["exit"], sequel])

    def _handle(self, message: dict[str, Any], server: ChildProcess) -> None:
        match message:
            case {"listening": url}:
                self._url = url
                for name in self._scenario.controllers:
                    self._direct(self._children[name])
                self._watcher.listening(url)
            case {"progress": progress}:
                self._watcher.progress(RunProgress(*progress))
            case {"folder": path}:
                self._folder.follow(Path(path))
            case {"outcome": outcome}:
                self._outcome = RunOutcome(*outcome)
            case {"derived": _}:
                self.derived = True
            case {"refused": reason}:
                self._refusal = reason
            case {"signal": _} if self._stop_asked:
                if not self._scenario.hardware.is_usable or self._outcome is not None:
                    server.end()
                else:
                    self._watcher.output("waiting until the hardware is confirmed safe")
            case {"signal": name}:
                self._log.info(f"stopping on {name}")
                self._stop_asked, self._kill_at = (
                    True,
                    time.monotonic() + stop_limit(self._scenario),
                )
                server.ask_to_stop()
