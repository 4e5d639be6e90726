"""The supervisor of a run's processes: one server, and one for each controller.

``run``, ``sweep`` and ``soak`` all use it. The first two call ``Supervisor.run``. A soak polls many
supervisors from one thread, and kills and freezes their controllers.
"""

import json
import math
import queue
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from plantloop.core.errors import InputError
from plantloop.core.logs import LineWriter, Log
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials, own_user
from plantloop.protocol.security.users import UserRole
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_main import stop_timeout
from plantloop.runtime.child_process import ChildProcess
from plantloop.runtime.notices.notifier import Notifier
from plantloop.runtime.parent_pipe import Message
from plantloop.runtime.progress import RunProgress
from plantloop.runtime.restarts import RestartPolicy
from plantloop.runtime.server_watch import ServerWatch
from plantloop.runtime.stop_signals import POLL_SECONDS, on_stop_signals
from plantloop.scenario.loading import Scenario

ANY_FREE_PORT = Endpoint("127.0.0.1", 0)


class RunCallbacks(NamedTuple):
    """The functions through which a supervisor reports.

    Attributes:
        listening: Gets the server's URL.
        progress: Gets the server's progress, a few times a second.
        output: Gets each line that a child prints. With None, the lines go to the log.
        crashed: Gets the name and exit status of a controller that ended by itself.
    """

    listening: Callable[[str], None] = lambda _: None
    progress: Callable[[RunProgress], None] = lambda _: None
    output: Callable[[str], None] | None = None
    crashed: Callable[[str, int], None] = lambda *_: None


class Supervisor:
    """Starts, restarts and ends the processes of a run. Times are ``time.monotonic`` seconds.

    Args:
        sends_notices: Whether the scenario's ``[notify]`` is to be used.

    Attributes:
        children: The running processes, by controller name. The server's key is None.
        processes_started: The number of processes so far, restarts included.
        url: The server's URL, once it listens.
        progress: The server's latest progress.
        outcome: The run's outcome, once its record is closed.
        refusal: The reason for which the server could not start, if any.
        server_status: The server's exit status, once it has exited.
        watch: Ends a server that hangs, and sees to the hardware of a dead one.
        derived: Whether the server has written the folder's derived files.
        stop_asked: Whether the server has been asked to stop.
        timed_out: Whether it then took too long, and was killed.
        signalled: Whether ``run`` got a stop signal, even one too late to change the outcome.
    """

    def __init__(
        self,
        scenario: Scenario,
        folder: RunFolder,
        log: Log,
        callbacks: RunCallbacks,
        sends_notices: bool = False,
    ) -> None:
        self.children: dict[str | None, ChildProcess] = {}
        self.restarts = RestartPolicy(scenario.resolved["safety"]["restarts"])
        self.processes_started = 0
        self.url: str | None = None
        self.progress = RunProgress(0, "waiting", 1, 0)
        self.outcome: RunOutcome | None = None
        self.refusal: str | None = None
        self.server_status: int | None = None
        self.derived = self.stop_asked = self.timed_out = self.signalled = False
        self._scenario = scenario
        self._folder = folder
        self._log = log
        self._callbacks = callbacks
        self._notify = scenario.notify if sends_notices else None
        # Through a bounded buffer, so that a blocked terminal never blocks a child's print.
        self._output = LineWriter(callbacks.output) if callbacks.output else None
        self._inbox: queue.SimpleQueue[tuple[str | None, Message]] = queue.SimpleQueue()
        self.watch = ServerWatch(
            scenario,
            folder,
            log,
            Notifier(self._notify, scenario.name, folder),
            self._output or (lambda _: None),
            lambda message: self._inbox.put((None, message)),
        )
        self._urls: dict[str, str] = {}
        self._killed_until: dict[str, float] = {}
        self._kill_server_at = math.inf
        # For this run alone. They travel only through the children's standard input.
        self._run_passwords = {role: secrets.token_urlsafe(32) for role in UserRole}

    @property
    def is_over(self) -> bool:
        """Whether the run has ended. The server may still be writing the report."""
        return self.outcome is not None or self.server_status is not None

    def login(self, role: UserRole) -> Credentials | None:
        """Return the credentials for a process of this run, or None if its server is open."""
        if (security := self._scenario.server.security_folder) is None:
            return None
        return Credentials(security, own_user(role), self._run_passwords[role])

    def run(self, endpoint: Endpoint = ANY_FREE_PORT) -> RunOutcome:
        """Run to the end. A stop signal ends the run in order; a second one kills the server.

        A server with hardware is never killed in a hurry, as it must leave the outputs safe.
        No signal cuts short what the watch does in its place.

        Raises:
            InputError: The server could not start.
        """

        def on_signal(name: str) -> None:
            self.signalled = True
            self._inbox.put((None, {"signal": name}))

        with on_stop_signals(on_signal, self._scenario.hardware.is_usable):
            try:
                self.start(self._scenario.name, time.monotonic(), endpoint)
                while self.server_status is None:
                    self.poll(POLL_SECONDS)
                    if self.url and not self._urls:
                        for name in self._scenario.controllers:
                            self.connect(name, self.url)
            finally:
                self.end()
        if self.refusal:
            raise InputError(self.refusal)
        outcome = self.outcome or self.watch.outcome
        return outcome or RunOutcome("failed", "the supervisor failed; check any hardware now")

    def start(self, run_name: str, now: float, endpoint: Endpoint = ANY_FREE_PORT) -> None:
        """Start every process. Each controller then waits for ``connect``."""
        table = json.dumps(self._scenario.resolved["server"])
        self._spawn(None, run_name, str(endpoint), table, "notify" if self._notify else "")
        self.watch.start(self.children[None])
        self._send(None, run_passwords=self._run_passwords)
        for name in self._scenario.controllers:
            self._start_controller(name, now)

    def connect(self, name: str, url: str) -> None:
        """Give a controller the URL at which it finds the plant, now and after each restart."""
        self._urls[name] = url
        password = self._run_passwords[UserRole.CONTROLLER]
        self._send(name, endpoint=url, security=self._scenario.server.security, password=password)

    def poll(self, timeout: float = 0) -> None:
        """Handle the messages that come within ``timeout`` seconds, and then the timers."""
        with suppress(queue.Empty):
            while True:
                self.handle(*self._inbox.get(timeout=timeout), time.monotonic())
                timeout = 0
        self.tick(time.monotonic())

    def tick(self, now: float) -> None:
        """Restart the controllers that are due, and kill a server that does not stop in time."""
        if self.is_over:
            return
        if now > self._kill_server_at:
            self.timed_out = True
            self.children[None].end()
        elif not self.stop_asked:
            for name in self.restarts.take_due(now):
                self._start_controller(name, now)

    def handle(self, source: str | None, message: Message, now: float) -> None:
        """Act on a message from a controller, or with None from the server or a stop signal."""
        match message:
            case {"listening": url}:
                self.url = url
                self._callbacks.listening(url)
            case {"progress": progress}:
                self.progress = RunProgress(*progress)
                self._callbacks.progress(self.progress)
            case {"folder": path}:
                self._folder.follow(Path(path))
            case {"outcome": outcome}:
                self.outcome = RunOutcome(*outcome)
            case {"derived": _}:
                self.derived = True
            case {"refused": reason}:
                self.refusal = reason
            case {"exit": status}:
                self._handle_exit(source, status, now)
            case {"signal": name} if None in self.children:
                self._handle_signal(name, now)

    def kill(self, name: str, until: float) -> None:
        """Kill a controller as an injected fault, and restart it at ``until``. It is no crash."""
        self._killed_until[name] = until
        self.children[name].end()

    def set_frozen(self, name: str, frozen: bool) -> None:
        """Suspend or resume a controller's process, if it has one."""
        with suppress(psutil.Error, KeyError):
            process = psutil.Process(self.children[name].pid)
            (process.suspend if frozen else process.resume)()

    def ask_to_stop(self, now: float, completed: bool = False, extra_seconds: float = 0) -> None:
        """Have the server end the run as completed or interrupted, within its stop timeout."""
        self.stop_asked = self.watch.stop_asked = True
        self._kill_server_at = now + stop_timeout(self._scenario) + extra_seconds
        if completed:
            self._send(None, finish=True)
        if None in self.children:
            self.children[None].ask_to_stop()

    def end(self, at_once: bool = False) -> None:
        """End every process. The server gets its stop timeout first.

        ``at_once`` skips that wait, unless the server may have real hardware to leave safe.
        """
        waits = not at_once or self._scenario.hardware.is_real
        for child in self.children.values():
            child.ask_to_stop()
        for name, child in self.children.items():
            timeout = stop_timeout(self._scenario) if name is None else 0.2
            child.end(timeout if waits else 0)
        self.watch.join()
        if self._output is not None:
            self._output.close()

    def _send(self, name: str | None, **message: object) -> None:
        if name in self.children:
            self.children[name].send(**message)

    def _spawn(self, name: str | None, *arguments: str) -> None:
        role = "server" if name is None else "controller"
        log = self._log.bind(role=role, controller=name)
        child = self.children[name] = ChildProcess(
            [role, str(self._folder.path.absolute()), *arguments],
            self.watch.take if name is None else lambda message: self._inbox.put((name, message)),
            self._output or log.debug,
        )
        self.processes_started += 1
        log.info("started a process", pid=child.pid)

    def _start_controller(self, name: str, now: float) -> None:
        self._spawn(name, name)
        self.restarts.started(name, now)
        if name in self._urls:
            self.connect(name, self._urls[name])

    def _handle_exit(self, name: str | None, status: int, now: float) -> None:
        self.children.pop(name).end()
        self._log.info("a process ended", controller=name, status=status)
        if name is None:
            self.server_status = status
            for controller in self.children.values():
                controller.ask_to_stop()
        # With status 0, a controller has seen the run end, and the outcome is on its way.
        elif status != 0 and not (self.stop_asked or self.is_over):
            if name in self._killed_until:
                self.restarts.due[name] = self._killed_until.pop(name)
                consequence = "the soak killed it, and restarts it"
            else:
                consequence = self.restarts.crashed(name, now)
                self._callbacks.crashed(name, status)
            self._send(None, exited=[name, status, consequence])

    def _handle_signal(self, name: str, now: float) -> None:
        if not self.stop_asked:
            self._log.info(f"stopping on {name}")
            self.ask_to_stop(now)
        elif self.outcome is not None or not self._scenario.hardware.is_usable:
            self.children[None].end()
        elif self._output is not None:
            self._output("waiting until the hardware is confirmed safe")
