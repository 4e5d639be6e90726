"""The processes of one loop: a server and its controllers."""

import queue
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from plantloop.core.logs import Log
from plantloop.experiments.soak.findings import CheckResult
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_process import ChildProcess
from plantloop.runtime.progress import RunProgress
from plantloop.runtime.restarts import RestartPolicy
from plantloop.runtime.spawning import ending
from plantloop.scenario.loading import Scenario

_ANY_FREE_PORT = "opc.tcp://127.0.0.1:0"


class Crew:
    """Starts, restarts and ends a loop's processes, and notes each that ends by itself.

    Attributes:
        children: The living processes by controller name, and the server as None.
        url: Where the server listens, or "".
        progress: The server's newest word on its run.
        outcome: How that run ended, once its record is closed.
        refusal: Why the server could not start, if it could not.
        given_up: A controller has crashed too often to be restarted.
    """

    def __init__(
        self, scenario: Scenario, name: str, folder: RunFolder, log: Log, finding: CheckResult
    ) -> None:
        self.children: dict[str | None, ChildProcess] = {}
        self.url = ""
        self.refusal: str | None = None
        self.progress = RunProgress(0, "waiting", 1, 0)
        self.outcome: RunOutcome | None = None
        self.given_up = False
        self._name, self._folder, self._log, self._finding = name, folder, log, finding
        self._controllers = list(scenario.controllers)
        faults = (change.fault for change in scenario.plan.changes if change.fault is not None)
        self._doomed = {fault.subject for fault in faults if fault.kind == "kill"}
        self._restarts = RestartPolicy(scenario.resolved["safety"]["restarts"])
        self._inbox: queue.SimpleQueue[tuple[str | None, dict[str, Any]]] = queue.SimpleQueue()
        self._urls: dict[str, str] = {}
        self._killed: dict[str, float] = {}
        self._due: dict[str, float] = {}
        self._rigs: list[psutil.Process] = []
        self._stopping = False

    def start(self, now: float) -> None:
        self._start(None, self._name, _ANY_FREE_PORT)
        for name in self._controllers:
            self._start_controller(name, now)

    def introduce(self, name: str, url: str) -> None:
        """Tell a controller, and each of its successors, where to find the plant."""
        self._urls[name] = url
        if name in self.children:
            self.children[name].send(endpoint=url)

    def find_rigs(self) -> list[int]:
        """Return the process that the server has started for a virtual rig, if it has."""
        with suppress(psutil.Error, KeyError):
            self._rigs = psutil.Process(self.children[None].pid).children()
        return [process.pid for process in self._rigs]

    def kill(self, name: str, until: float) -> None:
        self._killed[name] = until
        self.children[name].end()

    def set_frozen(self, name: str, frozen: bool) -> None:
        with suppress(psutil.Error, KeyError):
            process = psutil.Process(self.children[name].pid)
            (process.suspend if frozen else process.resume)()

    def look_after(self, now: float) -> None:
        """Take in what the processes have said, and restart the controllers that are due."""
        while not self._inbox.empty():
            self._handle(*self._inbox.get(), now)
        for name in [name for name, time in self._due.items() if time <= now]:
            del self._due[name]
            self._start_controller(name, now)
        for name in self._restarts.take_due(now):
            self._start_controller(name, now)

    def ask_to_stop(self, completed: bool) -> None:
        self._stopping = True
        if None in self.children:
            if completed:
                self.children[None].send(finish=True)
            self.children[None].ask_to_stop()

    def end(self) -> None:
        """See every process gone."""
        if None in self.children and self.outcome is None:
            self._finding.breach("the plant server did not stop, and was killed")
        while self.children:
            self.children.popitem()[1].end()
        for rig in self._rigs:
            with suppress(psutil.Error):
                rig.kill()

    def _start(self, name: str | None, *arguments: str) -> None:
        role = "server" if name is None else "controller"
        child = self.children[name] = ChildProcess(
            [role, str(self._folder.path.absolute()), *arguments],
            lambda message: self._inbox.put((name, message)),
            lambda line: self._log.debug(line, role=role, controller=name),
        )
        self._finding.judged += 1
        self._log.info("started a process", role=role, controller=name, pid=child.pid)

    def _start_controller(self, name: str, now: float) -> None:
        if not self._stopping and self.outcome is None:
            self._start(name, name)
            self._restarts.started(name, now)
            if name in self._urls:
                self.introduce(name, self._urls[name])

    def _handle(self, name: str | None, message: dict[str, Any], now: float) -> None:
        match message:
            case {"listening": url}:
                self.url = url
            case {"progress": progress}:
                self.progress = RunProgress(*progress)
            case {"refused": reason}:
                self.refusal = reason
            case {"folder": path}:
                self._folder.follow(Path(path))
            case {"outcome": outcome}:
                self._conclude(RunOutcome(*outcome))
            case {"exit": status} if name in self.children:
                self.children.pop(name).end()
                self._log.info("a process ended", controller=name, status=status)
                if name is not None:
                    self._controller_ended(name, status, now)
                elif self.outcome is None:
                    self._conclude(None, self.refusal or ending(status))

    def _conclude(self, outcome: RunOutcome | None, why: str = "") -> None:
        self.outcome = outcome
        if outcome is None:
            self._finding.breach(f"the plant server ended without finishing its record: {why}")
        elif not self._stopping:
            self._finding.breach(f"the run ended early, as {': '.join(filter(None, outcome))}")
        # A controller that is lost at the end is for the check on recovery to judge.
        elif outcome.status == "failed" and outcome.reason != self.progress.lost_owners:
            self._finding.breach(f"the plant server failed as it stopped: {outcome.reason}")
        self._stopping = True
        for name, child in self.children.items():
            if name is not None:
                self.set_frozen(name, False)
                child.ask_to_stop()

    def _controller_ended(self, name: str, status: int, now: float) -> None:
        # With status 0 it has heard of the end of the run, and the server's word is on its way.
        if self._stopping or status == 0:
            return
        if name in self._killed:
            self._due[name] = self._killed.pop(name)
            sequel = "the soak killed it, and restarts it"
        else:
            sequel = self._restarts.crashed(name, now)
            self.given_up |= not self._restarts.is_pending(name)
            if name not in self._doomed or status == 1:
                log = self._folder.log(f"controller-{name}").relative_to(self._folder.path.parent)
                self._finding.breach(f"controller '{name}' ended with {ending(status)}; see {log}")
        if None in self.children:
            self.children[None].send(exited=[name, status, sequel])
