"""The scenario's events, batch by batch."""

from collections import deque
from collections.abc import Iterator

from plantloop.plant_server.engine.messages import Blow
from plantloop.plant_server.engine.plan import Change, Injection, Plan
from plantloop.plant_server.engine.process import Process
from plantloop.plant_server.engine.roster import Roster
from plantloop.plant_server.profile import TIME_TOLERANCE


class Timetable:
    """Applies each event at the first sample that has reached its time."""

    def __init__(self, plan: Plan, process: Process, roster: Roster) -> None:
        self._plan = plan
        self._process = process
        self._roster = roster
        self._changes: deque[Change] = deque()

    def begin_batch(self, batch: int) -> None:
        changes = [change for change in self._plan.changes if change.from_batch <= batch]
        self._changes = deque(sorted(changes, key=lambda change: change.at))

    def take_due(self) -> Iterator[Change]:
        while self._changes and self._changes[0].at <= self._process.time + TIME_TOLERANCE:
            yield self._changes.popleft()

    def apply_due(self, tripped: bool) -> None:
        process = self._process
        for change in self.take_due():
            no_moves = tripped or process.sample == self._plan.moves
            for tag, value in change.values.items():
                setting = process.setting(tag, value)
                if no_moves and tag in process.actuators:
                    process.note("warning", "refused", tag, f"no move can change {setting}")
                    continue
                process.set({tag: value})
                aside = "" if process.is_wired(tag) else ", which is not wired to the hardware"
                process.note("info", "change", tag, f"the scenario changed {setting}{aside}")
            if change.fault is not None:
                self._inject(change.fault)

    def _inject(self, fault: Injection) -> None:
        self._process.inject(fault)
        if fault.target != "controller":
            return
        mail = self._roster[fault.subject].mail
        if fault.kind == "kill":
            mail.blow = Blow("kill")
        elif fault.kind == "freeze" and self._plan.speed is not None:
            mail.blow = Blow("freeze", fault.duration / self._plan.speed)
