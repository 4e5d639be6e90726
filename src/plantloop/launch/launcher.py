"""Runs a scenario as processes: one server, and one for each controller."""

import math
import queue
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from plantloop.errors import InputError
from plantloop.launch.child import STOP_LIMIT
from plantloop.launch.process import Child
from plantloop.launch.progress import Progress
from plantloop.launch.stopping import on_stop_signals
from plantloop.logs import LineWriter, Log
from plantloop.plant_server.engine.journal import Outcome
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import Scenario

# Windows delivers Ctrl-C only between waits.
_LONGEST_WAIT = 0.25


@dataclass(frozen=True)
class Watcher:
    """Who is told where the server listens, how far it is, and what the children print."""

    listening: Callable[[str], None]
    progress: Callable[[Progress], None]
    output: Callable[[str], None]


class Launcher:
    """Starts the processes of a run, and sees every one of them gone.

    Attributes:
        derived: The server got as far as writing the folder's derived files.
    """

    def __init__(self, scenario: Scenario, folder: RunFolder, log: Log, watcher: Watcher) -> None:
        self.derived = False
        self._scenario = scenario
        self._folder = folder
        self._log = log
        self._watcher = watcher
        # Each message with the name of the controller that it is from, or None for the server.
        self._inbox: queue.SimpleQueue[tuple[str | None, dict[str, Any]]] = queue.SimpleQueue()
        self._children: dict[str | None, Child] = {}
        self._outcome: Outcome | None = None
        self._refusal = ""
        self._stop_asked = False
        self._kill_at = math.inf

    def run(self, endpoint: Endpoint) -> Outcome:
        """Run to the end. A stop signal ends the run in order; a second one kills the server.

        Raises:
            InputError: The server could not start.
        """
        # Through a bounded buffer, so that a blocked terminal never blocks a child's print.
        output = LineWriter(self._watcher.output)
        folder = str(self._folder.path.absolute())
        with on_stop_signals(lambda name: self._post(None, {"signal": name})):
            try:
                self._start(None, ["server", folder, self._scenario.name, str(endpoint)], output)
                for name in self._scenario.controllers:
                    self._start(name, ["controller", folder, name], output)
                status = self._supervise()
            finally:
                for child in self._children.values():
                    child.ask_to_stop()
                for source, child in self._children.items():
                    child.end(STOP_LIMIT if source is None else 0.2)
                output.close()
        if self._refusal:
            raise InputError(self._refusal)
        if self._outcome is not None:
            return self._outcome
        reason = f"the plant server ended unexpectedly, with status {status}"
        if self._stop_asked:
            reason = "the plant server had to be killed"
        self._log.error(reason)
        return Outcome("interrupted" if self._stop_asked else "failed", reason)

    def _post(self, source: str | None, message: dict[str, Any]) -> None:
        self._inbox.put((source, message))

    def _start(self, name: str | None, arguments: list[str], output: LineWriter) -> None:
        child = self._children[name] = Child(arguments, partial(self._post, name), output)
        self._log.info("started a process", role=arguments[0], controller=name, pid=child.pid)

    def _supervise(self) -> int:
        """Pass messages on until the server has exited, and return its status."""
        server = self._children[None]
        while True:
            if self._outcome is None and time.monotonic() > self._kill_at:
                server.end()
            try:
                source, message = self._inbox.get(timeout=_LONGEST_WAIT)
            except queue.Empty:
                continue
            if "exit" not in message:
                self._handle(message, server)
                continue
            self._log.info("a process ended", controller=source, status=message["exit"])
            if source is None:
                return int(message["exit"])
            server.send(exited=[source, message["exit"]])

    def _handle(self, message: dict[str, Any], server: Child) -> None:
        match message:
            case {"listening": url}:
                for name in self._scenario.controllers:
                    self._children[name].send(endpoint=url)
                self._watcher.listening(url)
            case {"progress": progress}:
                self._watcher.progress(Progress(*progress))
            case {"outcome": outcome}:
                self._outcome = Outcome(*outcome)
            case {"derived": _}:
                self.derived = True
            case {"refused": reason}:
                self._refusal = reason
            case {"signal": _} if self._stop_asked:
                server.end()
            case {"signal": name}:
                self._log.info(f"stopping on {name}")
                self._stop_asked, self._kill_at = True, time.monotonic() + STOP_LIMIT
                server.ask_to_stop()
