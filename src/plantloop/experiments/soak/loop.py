"""One loop of a soak: it injects the faults, resets the plant, and judges the result."""

import asyncio
from contextlib import suppress

import psutil

from plantloop.core.errors import InputError, LinkError
from plantloop.core.logs import Log
from plantloop.experiments.soak.audit import RecordAudit
from plantloop.experiments.soak.findings import new_findings
from plantloop.experiments.soak.leak_check import judge_growth
from plantloop.experiments.soak.loop_state import LoopState
from plantloop.experiments.soak.record_reader import EventTail, read_samples
from plantloop.experiments.soak.resource_monitor import ResourceMonitor
from plantloop.experiments.soak.result import LoopResult
from plantloop.experiments.soak.schedule import ScheduledFault, schedule
from plantloop.experiments.soak.settings import SoakSettings
from plantloop.experiments.soak.tcp_proxy import TcpProxy
from plantloop.protocol import operator_client
from plantloop.protocol.connection import connect
from plantloop.protocol.endpoint import Endpoint
from plantloop.record.folder import RunFolder
from plantloop.runtime.child_process import describe_exit
from plantloop.runtime.supervisor import RunCallbacks, Supervisor
from plantloop.scenario.loading import Scenario

_RESET_SECONDS = 0.5


class SoakLoop:
    """A server with its controllers. ``seconds`` are wall seconds since the soak's clock began.

    Attributes:
        injected: The faults so far, each with the time at which it really began.
    """

    def __init__(
        self, settings: SoakSettings, number: int, scenario: Scenario, folder: RunFolder, log: Log
    ) -> None:
        self.supervisor = Supervisor(scenario, folder, log, RunCallbacks(crashed=self._on_crash))
        self.monitor = ResourceMonitor()
        self.injected: list[ScheduledFault] = []
        self._settings = settings
        self._number = number
        self._scenario = scenario
        self._folder = folder
        self._log = log
        self._findings = new_findings()
        plan = self._plan = scenario.plan
        self._pending = (
            schedule(plan, settings.seconds, settings.seed, number) if settings.faults else []
        )
        self._fault_ends: dict[str, float] = {}  # by controller, for each active fault
        self._state = LoopState(plan)
        self._tail = EventTail(folder.log("server"))
        self._proxies: dict[str, TcpProxy] = {}
        self._rigs: list[psutil.Process] = []
        self._reattaching: set[str] = set()
        self._reset: asyncio.Task[None] | None = None
        self._recovered = self._out_of_restarts = False

    @property
    def has_started(self) -> bool:
        """Whether the plant's clock has started."""
        return self.supervisor.progress.state != "waiting" or self.supervisor.progress.samples > 0

    @property
    def is_healthy(self) -> bool:
        """Whether the loop runs, with no fault active and nothing left to recover."""
        is_faulted = self._fault_ends or self._reattaching or self._state.unavailable
        return not (self.supervisor.is_over or is_faulted)

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing more to wait for, once the soak's time is up."""
        return self._recovered or self._out_of_restarts or self.supervisor.is_over

    async def connect(self) -> None:
        """Let the controllers attach, which starts the plant's clock."""
        if self.supervisor.is_over or self.supervisor.url is None:
            return
        server = self.supervisor.children[None]
        self.monitor.follow("the server", server.pid)
        if self._plan.source != "model":
            with suppress(psutil.Error):
                self._rigs = psutil.Process(server.pid).children()
        for rig in self._rigs:
            self.monitor.follow("the virtual rig", rig.pid)
        for name in self._scenario.controllers:
            endpoint = Endpoint.parse(self.supervisor.url)
            if self._settings.faults:
                self._proxies[name] = TcpProxy(endpoint)
                endpoint = await self._proxies[name].open()
            self.supervisor.connect(name, str(endpoint))

    def advance(self, now: float, seconds: float) -> None:
        """Follow the server's events, clear and inject the faults that are due, and reset."""
        self.supervisor.poll()
        if self.supervisor.is_over:
            return
        for kind, subject in self._tail.new_events():
            self._state.take(kind, subject)
            if kind == "attached" and (child := self.supervisor.children.get(subject)):
                self._reattaching.discard(subject)
                self.monitor.follow(f"controller '{subject}'", child.pid)
        for name in [name for name, end in self._fault_ends.items() if end <= now]:
            self._clear_fault(name)
        self._inject_due_faults(now, seconds)
        if seconds >= self._settings.seconds and self.is_healthy and not self._pending:
            self._recovered = True
        if self._needs_reset() and (self._reset is None or self._reset.done()):
            self._reset = asyncio.create_task(self._press_reset())

    def ask_to_stop(self, now: float, completed: bool, extra_seconds: float) -> None:
        """Clear every fault, and ask the server to stop unless its run has ended early."""
        for name in list(self._fault_ends):
            self._clear_fault(name)
        if self._reset is not None:
            self._reset.cancel()
        if not self.supervisor.is_over:
            self.supervisor.ask_to_stop(now, completed, extra_seconds)

    def record_unrecovered(self) -> None:
        """Record a breach for whatever has not recovered, although the soak has waited for it."""
        if not self._recovered and not self.supervisor.is_over:
            late = self._state.unavailable or [f"controller '{name}'" for name in self._reattaching]
            what = ", ".join(late) or "a controller"
            self._findings["recovery"].breach(f"{what} was not back when the soak ended")

    def end(self) -> None:
        """Kill every process that is left."""
        self.supervisor.end(at_once=True)
        for rig in self._rigs:
            with suppress(psutil.Error):
                rig.kill()
        for proxy in self._proxies.values():
            proxy.close()

    def judge(self, seconds: float, recovery_timeout: float) -> LoopResult:
        """Run the checks, once every process has ended."""
        findings = self._findings
        supervisor = self.supervisor
        findings["processes"].judged = supervisor.processes_started
        if problem := server_problem(supervisor):
            findings["processes"].breach(problem)
        audit = RecordAudit(self._plan, findings, recovery_timeout)
        try:
            for row, events in read_samples(self._folder.record, self._scenario):
                audit.take(row, events)
        except InputError as error:
            findings["samples"].breach(str(error))
        else:
            audit.close(seconds, supervisor.progress.samples if supervisor.outcome else None)
        usages = self.monitor.usages
        for usage in usages:
            judge_growth(usage, findings, links=len(self._scenario.controllers))
        name = self._folder.path.name
        return LoopResult(self._number, name, findings, audit.figures(), self.injected, usages)

    def _on_crash(self, name: str, status: int) -> None:
        self._out_of_restarts |= name not in self.supervisor.restarts.due
        faults = (change.fault for change in self._plan.changes if change.fault is not None)
        killed_by_scenario = any(each.kind == "kill" and each.subject == name for each in faults)
        if status == 1 or not killed_by_scenario:
            log = self._folder.log(f"controller-{name}").relative_to(self._folder.path.parent)
            problem = f"controller '{name}' ended with {describe_exit(status)}; see {log}"
            self._findings["processes"].breach(problem)

    def _inject_due_faults(self, now: float, seconds: float) -> None:
        """Inject the faults that are due, but only into controllers that have recovered."""
        for fault in [each for each in self._pending if each.at <= seconds]:
            name = fault.controller
            busy = name in self._fault_ends or name in self._reattaching
            if fault.kind != "kill" and seconds + fault.seconds > self._settings.seconds:
                self._pending.remove(fault)
            elif not busy and self._state.is_available(name) and name in self.supervisor.children:
                self._pending.remove(fault)
                self._inject(fault._replace(at=round(seconds, 3)), now + fault.seconds)

    def _inject(self, fault: ScheduledFault, until: float) -> None:
        name = fault.controller
        self._log.info("injected a fault", fault=fault.kind, controller=name, seconds=fault.seconds)
        self.injected.append(fault)
        self._fault_ends[name] = until
        if fault.kind == "freeze":
            self.supervisor.set_frozen(name, True)
            return
        self._reattaching.add(name)
        if fault.kind == "kill":
            self.supervisor.kill(name, until)
        else:
            self._proxies[name].disconnect()

    def _clear_fault(self, name: str) -> None:
        # Each of the two does nothing after a fault of another kind.
        del self._fault_ends[name]
        self.supervisor.set_frozen(name, False)
        self._proxies[name].reconnect()

    def _needs_reset(self) -> bool:
        if self._state.tripped or self._plan.source == "model":
            return self._state.tripped
        progress = self.supervisor.progress
        is_back = self._state.lost - self._state.absent - self._fault_ends.keys()
        return bool(is_back) or (progress.state == "waiting" and progress.batch > 1)

    async def _press_reset(self) -> None:
        """Reset as an operator would: neither hardware nor a tripped plant resumes by itself."""
        endpoint = Endpoint.parse(str(self.supervisor.url))
        with suppress(LinkError):  # the cause is still there
            async with connect(endpoint, as_controller=False) as plant:
                await operator_client.reset(plant)
        await asyncio.sleep(_RESET_SECONDS)


def server_problem(supervisor: Supervisor) -> str | None:
    """Return what was wrong with the way in which a loop's server ended, if anything."""
    if (outcome := supervisor.outcome) is None:
        if supervisor.watch.hung:
            return "the plant server fell silent, and was killed"
        if supervisor.timed_out or supervisor.server_status is None:
            return "the plant server did not stop, and was killed"
        cause = supervisor.refusal or describe_exit(supervisor.server_status)
        return f"the plant server ended without finishing its record: {cause}"
    if not supervisor.stop_asked:
        return f"the run ended early, as {': '.join(filter(None, outcome))}"
    # A controller that is lost at the end is for the check on recovery to judge.
    if outcome.status == "failed" and outcome.reason != supervisor.progress.lost_owners:
        return f"the plant server failed as it stopped: {outcome.reason}"
    return None
