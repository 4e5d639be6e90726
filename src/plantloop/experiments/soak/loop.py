"""One loop of a soak: its faults as they are dealt, its readings, and its operator."""

import asyncio
from contextlib import suppress
from typing import NamedTuple

from plantloop.core.errors import InputError, LinkError
from plantloop.core.logs import Log
from plantloop.experiments.soak.audit import RecordAudit
from plantloop.experiments.soak.crew import Crew
from plantloop.experiments.soak.findings import new_findings
from plantloop.experiments.soak.leak_check import check_growth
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
from plantloop.scenario.loading import Scenario

_RESET_SECONDS = 0.5


class _Outage(NamedTuple):
    blow: ScheduledFault
    until: float


class SoakLoop:
    """A server with its controllers. ``seconds`` are wall seconds since the soak's clock began.

    Attributes:
        dealt: The faults so far, each with the time at which it really began.
    """

    def __init__(
        self, order: SoakSettings, number: int, scenario: Scenario, folder: RunFolder, log: Log
    ) -> None:
        self._findings = new_findings()
        self.crew = Crew(scenario, order.name, folder, log, self._findings["processes"])
        self.meter = ResourceMonitor()
        self.dealt: list[ScheduledFault] = []
        self._order, self._number, self._scenario = order, number, scenario
        self._folder, self._log = folder, log
        plan = scenario.plan
        self._pending = schedule(plan, order.seconds, order.seed, number) if order.faults else []
        self._outages: dict[str, _Outage] = {}
        self._standing = LoopState(plan)
        self._tail = EventTail(folder.log("server"))
        self._cables: dict[str, TcpProxy] = {}
        self._expected: set[str] = set()
        self._reset: asyncio.Task[None] | None = None
        self._mended = False

    @property
    def is_over(self) -> bool:
        return None not in self.crew.children or self.crew.outcome is not None

    @property
    def has_started(self) -> bool:
        return self.crew.progress.state != "waiting" or self.crew.progress.samples > 0

    @property
    def is_well(self) -> bool:
        return not (self.is_over or self._outages or self._expected or self._standing.troubles)

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing more to wait for, once the soak's time is up."""
        return self._mended or self.is_over or self.crew.given_up

    async def connect(self) -> None:
        """Let the controllers attach, which starts the plant's clock."""
        if self.is_over:
            return
        self.meter.follow("the server", self.crew.children[None].pid)
        if self._scenario.plan.source != "model":
            for pid in self.crew.find_rigs():
                self.meter.follow("the virtual rig", pid)
        for name in self._scenario.controllers:
            endpoint = Endpoint.parse(self.crew.url)
            if self._order.faults:
                self._cables[name] = TcpProxy(endpoint)
                endpoint = await self._cables[name].open()
            self.crew.introduce(name, str(endpoint))

    def advance(self, now: float, seconds: float) -> None:
        """Do what is due."""
        if self.is_over:
            return
        for kind, subject in self._tail.news():
            self._standing.take(kind, subject)
            if kind == "attached" and subject in self.crew.children:
                self._expected.discard(subject)
                self.meter.follow(f"controller '{subject}'", self.crew.children[subject].pid)
        for name in [name for name, each in self._outages.items() if each.until <= now]:
            self._relieve(name)
        self._deal(now, seconds)
        if seconds >= self._order.seconds and self.is_well and not self._pending:
            self._mended = True
        if self._needs_reset() and (self._reset is None or self._reset.done()):
            self._reset = asyncio.create_task(self._press_reset())

    def ask_to_stop(self, completed: bool) -> None:
        for name in list(self._outages):
            self._relieve(name)
        if self._reset is not None:
            self._reset.cancel()
        self.crew.ask_to_stop(completed)

    def give_up(self) -> None:
        """Record what has not come back, although the soak has waited for it."""
        if not self._mended and not self.is_over:
            late = self._standing.troubles or [f"controller '{name}'" for name in self._expected]
            what = ", ".join(late) or "a controller"
            self._findings["recovery"].breach(f"{what} was not back when the soak ended")

    def end(self) -> None:
        self.crew.end()
        for cable in self._cables.values():
            cable.close()

    def judge(self, seconds: float, patience: float) -> LoopResult:
        """Run the checks, once every process has ended."""
        findings, crew = self._findings, self.crew
        audit = RecordAudit(self._scenario.plan, findings, patience)
        try:
            for row, events in read_samples(self._folder.record, self._scenario):
                audit.take(row, events)
        except InputError as error:
            findings["samples"].breach(str(error))
        else:
            audit.close(seconds, None if crew.outcome is None else crew.progress.samples)
        for usage in self.meter.usages:
            check_growth(usage, findings, links=len(self._scenario.controllers))
        return LoopResult.of(
            self._number, self._folder.path.name, audit, findings, self.dealt, self.meter.usages
        )

    def _deal(self, now: float, seconds: float) -> None:
        """Deal the faults that are due. One whose victim is not back from the last one waits."""
        for blow in [each for each in self._pending if each.at <= seconds]:
            name = blow.controller
            busy = name in self._outages or name in self._expected
            if blow.kind != "kill" and seconds + blow.seconds > self._order.seconds:
                self._pending.remove(blow)
            elif not busy and self._standing.is_well(name) and name in self.crew.children:
                self._pending.remove(blow)
                self._strike(blow._replace(at=round(seconds, 3)), now + blow.seconds)

    def _strike(self, blow: ScheduledFault, until: float) -> None:
        name = blow.controller
        self._log.info("dealt a fault", fault=blow.kind, controller=name, seconds=blow.seconds)
        self.dealt.append(blow)
        self._outages[name] = _Outage(blow, until)
        if blow.kind == "freeze":
            self.crew.set_frozen(name, True)
            return
        self._expected.add(name)
        if blow.kind == "kill":
            self.crew.kill(name, until)
        else:
            self._cables[name].pull()

    def _relieve(self, name: str) -> None:
        kind = self._outages.pop(name).blow.kind
        if kind == "freeze":
            self.crew.set_frozen(name, False)
        elif kind == "disconnect":
            self._cables[name].plug_in()

    def _needs_reset(self) -> bool:
        standing, progress = self._standing, self.crew.progress
        if standing.tripped or self._scenario.plan.source == "model":
            return standing.tripped
        is_back = standing.lost - standing.absent - self._outages.keys()
        return bool(is_back) or (progress.state == "waiting" and progress.batch > 1)

    async def _press_reset(self) -> None:
        """Do as an operator would: hardware never goes on by itself, nor does a tripped plant."""
        with suppress(LinkError):  # the cause lasts
            async with connect(Endpoint.parse(self.crew.url), as_controller=False) as plant:
                await operator_client.reset(plant)
        await asyncio.sleep(_RESET_SECONDS)
