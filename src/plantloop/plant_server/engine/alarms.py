"""Alarms: each tells somebody of a condition, and stays until it is acknowledged."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from plantloop.core.errors import suggest
from plantloop.core.plan import Plan
from plantloop.core.protection import AlarmRule
from plantloop.plant_server.engine.condition_timer import ConditionTimer
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.engine.records import Level, RunEvent


@dataclass
class AlarmState:
    """The state of one alarm.

    Attributes:
        active: Whether it has been raised, and its condition has held since.
        acknowledged: False from its raising until an operator acknowledges it, active or not.
        message: The message with which it was last raised, or "".
    """

    rule: AlarmRule
    timer: ConditionTimer
    active: bool = False
    acknowledged: bool = True
    message: str = ""


class AlarmList:
    """The scenario's alarms, in its order. Their states last from one batch to the next."""

    def __init__(self, plan: Plan, process: ProcessImage) -> None:
        self._process = process
        self._alarms = {
            rule.name: AlarmState(rule, ConditionTimer(rule.when, rule.delay, plan))
            for rule in plan.alarms
        }

    def __iter__(self) -> Iterator[AlarmState]:
        return iter(self._alarms.values())

    def begin_batch(self) -> None:
        """Start every delay anew."""
        for alarm in self:
            alarm.timer.restart()

    def check_sample(self) -> None:
        """Raise and clear the alarms."""
        values = self._process.inputs.values
        for name, alarm in self._alarms.items():
            if alarm.timer.update(values) and not alarm.active:
                alarm.active = True
                alarm.acknowledged = False
                alarm.message = f"alarm '{name}': {alarm.timer.describe(values)}"
                level: Level = "error" if alarm.rule.priority == "high" else "warning"
                self._process.log_event(level, "alarm", name, alarm.message)
            elif alarm.active and not alarm.timer.samples:
                alarm.active = False
                self._process.log_event(
                    "info", "alarm_cleared", name, f"alarm '{name}' has cleared"
                )

    def acknowledge(self, name: str, who: str) -> None:
        """Acknowledge one alarm, or with "" all of them."""
        if name and name not in self._alarms:
            raise RefusedError(f"there is no alarm '{name}'; {suggest(name, self._alarms)}")
        for each, alarm in self._alarms.items():
            if name in ("", each) and not alarm.acknowledged:
                alarm.acknowledged = True
                message = f"{who} acknowledged alarm '{each}'"
                self._process.log_event("info", "alarm_acknowledged", each, message)

    def restore(self, events: Iterable[RunEvent]) -> None:
        """Give each alarm the state in which a record's events leave it."""
        for name, alarm in self._alarms.items():
            self._alarms[name] = AlarmState(alarm.rule, alarm.timer)
        for event in events:
            if (found := self._alarms.get(event.subject)) is None:
                continue
            if event.kind == "alarm":
                found.active = True
                found.acknowledged = False
                found.message = event.message
            elif event.kind == "alarm_cleared":
                found.active = False
            elif event.kind == "alarm_acknowledged":
                found.acknowledged = True
