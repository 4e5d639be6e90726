"""The scenario's events, batch by batch."""

from collections import deque
from collections.abc import Collection, Iterator

from plantloop.core.messages import FaultMessage
from plantloop.core.plan import InjectedFault, Plan, ScheduledEvent
from plantloop.core.setpoint_profile import TIME_TOLERANCE
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage


class EventSchedule:
    """Applies each event at the first sample that has reached its time.

    It keeps the value that the events last gave each actuator, so that a stirrer or the cooling
    water comes back on after it has been at its safe value.

    Attributes:
        overrides: The sample and value of a client's last write to each tag, in this batch.
    """

    def __init__(self, plan: Plan, process: ProcessImage, ownership: Ownership) -> None:
        self.overrides: dict[str, tuple[int, float]] = {}
        self._plan = plan
        self._process = process
        self._ownership = ownership
        self._changes: deque[ScheduledEvent] = deque()
        self._scheduled: dict[str, float] = {}

    @property
    def scheduled_actuators(self) -> Collection[str]:
        """The actuators to which ``restore`` gives a value."""
        return self._scheduled.keys()

    def begin_batch(self, batch: int) -> None:
        """Queue the events of a batch, in the order of their times."""
        changes = [change for change in self._plan.changes if change.from_batch <= batch]
        self._changes = deque(sorted(changes, key=lambda change: change.at))
        self._scheduled.clear()
        self.overrides.clear()

    def take_due(self) -> Iterator[ScheduledEvent]:
        """Take the events that have fallen due off the queue, without applying them."""
        process = self._process
        while self._changes and self._changes[0].at <= process.time + TIME_TOLERANCE:
            change = self._changes.popleft()
            values = change.values
            self._scheduled |= {tag: values[tag] for tag in values if tag in process.actuators}
            yield change

    def override(self, tag: str, value: float) -> None:
        """Keep a client's write, which outranks what earlier events have set."""
        self.overrides[tag] = (self._process.sample, value)
        self._scheduled.pop(tag, None)

    def restore(self) -> None:
        """Give safe actuators the values that the events so far have set, or would have."""
        process = self._process
        for tag, value in self._scheduled.items():
            if process.is_safe(tag) and not process.is_in_force(tag, value):
                process.set({tag: value})
                message = f"restored {process.change_text(tag, value)}, as an event had set it"
                process.log_event("info", "restored", tag, message)

    def apply_due(self, tripped: bool) -> None:
        """Apply the events that have fallen due. No actuator moves in a trip, or at sample N."""
        process = self._process
        for change in self.take_due():
            no_moves = tripped or process.sample == self._plan.moves
            for tag, value in change.values.items():
                setting = process.change_text(tag, value)
                if no_moves and tag in process.actuators:
                    process.log_event("warning", "refused", tag, f"no move can change {setting}")
                    continue
                process.set({tag: value})
                aside = "" if process.is_wired(tag) else ", which is not wired to the hardware"
                process.log_event("info", "change", tag, f"the scenario changed {setting}{aside}")
            if change.fault is not None:
                self._inject(change.fault)

    def _inject(self, fault: InjectedFault) -> None:
        self._process.inject(fault)
        if fault.target != "controller":
            return
        outbox = self._ownership[fault.subject].outbox
        if fault.kind == "kill":
            outbox.fault = FaultMessage("kill")
        elif fault.kind == "freeze" and self._plan.speed is not None:
            outbox.fault = FaultMessage("freeze", fault.duration / self._plan.speed)
