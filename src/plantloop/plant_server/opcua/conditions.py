"""Alarms, the trip and doubt about the outputs, as conditions of OPC UA part 9."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from asyncua import Server, ua

from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.engine.operator_commands import OperatorCommands
from plantloop.plant_server.engine.records import RunEvent
from plantloop.plant_server.opcua.stack.events import CONDITION_ID, UaEvent, new_event, standard_id
from plantloop.protocol import node_ids

_Ids = ua.ObjectIds
_Codes = ua.StatusCodes
_TYPES = (_Ids.AlarmConditionType, _Ids.AcknowledgeableConditionType, _Ids.ConditionType)
# No ConditionId is a node, as the standard allows. Clients expect methods on one that is.
_CONDITIONS = "Plant.Conditions"
_SEVERITIES = {"low": 400, "high": 800, "Trip": 900, "UnconfirmedOutputs": 1000}
# By the kind of a run's event: the plant's own condition, and whether it is active from then on.
_PLANT_EVENTS = {
    "trip": ("Trip", True),
    "reset": ("Trip", False),
    "unconfirmed": ("UnconfirmedOutputs", True),
    "confirmed": ("UnconfirmedOutputs", False),
    "left_safe": ("UnconfirmedOutputs", False),
}


@dataclass
class _PublishedCondition:
    """A condition as clients last heard of it.

    Attributes:
        source: Its SourceNode and SourceName.
        events: Those since it was last raised, which are three at most.
        comment: The comment with which it was acknowledged by its own method.
        user: The client that gave that comment.
    """

    id: ua.NodeId
    name: str
    severity: int
    source: tuple[ua.NodeId, str]
    active: bool = False
    acknowledged: bool = True
    events: list[UaEvent] = field(default_factory=list)
    message: str = ""
    comment: str = ""
    user: str = ""


class PlantConditions:
    """Follows the run's events, and raises an OPC UA event at each change of a condition.

    Args:
        report: Gets each such event, in the midst of the engine's work.
    """

    def __init__(self, engine: Engine, namespace: int, report: Callable[[UaEvent], None]) -> None:
        self._engine = engine
        self._report = report
        self._plant = node_ids.node_id(node_ids.PLANT, namespace)

        def condition(path: str, name: str, level: str, source: str) -> _PublishedCondition:
            identity = node_ids.node_id(f"{_CONDITIONS}.{path}", namespace)
            source_name = node_ids.PLANT if source == node_ids.PLANT else name
            origin = (node_ids.node_id(source, namespace), source_name)
            return _PublishedCondition(identity, name, _SEVERITIES[level], origin)

        self._alarms = {
            name: condition(f"Alarms.{name}", name, priority, f"{node_ids.ALARMS}.{name}")
            for name, priority in ((rule.name, rule.priority) for rule in engine.plan.alarms)
        }
        self._own = {
            name: condition(name, name, name, node_ids.PLANT) for name, _ in _PLANT_EVENTS.values()
        }
        self._by_id = {each.id: each for each in (*self._own.values(), *self._alarms.values())}
        # The first sample has been taken already, and a resumed run has alarms from before.
        self._follow_alarms()
        for event in engine.process.recent_events:
            self._follow(event)
        engine.process.event_listeners.append(self._follow)

    @property
    def retained(self) -> list[UaEvent]:
        """The newest event of each condition that is active or unacknowledged."""
        conditions = self._by_id.values()
        return [each.events[-1] for each in conditions if each.active or not each.acknowledged]

    async def add_notifier(self, server: Server) -> None:
        """Make the object ``Plant`` a notifier of events, below the object ``Server``."""
        await server.get_node(self._plant).set_event_notifier([ua.EventNotifier.SubscribeToEvents])
        await server.nodes.server.add_reference(self._plant, _Ids.HasNotifier)

    def acknowledge(
        self, identity: ua.NodeId, event_id: bytes, comment: str, caller: Caller
    ) -> int:
        """Serve the standard's Acknowledge, and return its status code.

        Raises:
            RefusedError: The run has finished, or the comment is too long.
        """
        if (condition := self._by_id.get(identity)) is None:
            return _Codes.BadNodeIdInvalid
        if all(each.fields["EventId"].Value != event_id for each in condition.events):
            return _Codes.BadEventIdUnknown
        if condition.acknowledged:
            return _Codes.BadConditionBranchAlreadyAcked
        self._engine.require_unfinished()
        operator = OperatorCommands(self._engine)
        if comment.strip():
            operator.note(comment, caller)
        condition.comment = comment
        condition.user = caller.who
        if self._alarms.get(condition.name) is condition:
            operator.acknowledge(condition.name, caller)
        else:
            message = f"{caller.who} acknowledged the condition {condition.name}"
            self._engine.process.log_event("info", "command", "", message)
            self._change(condition, condition.active, True, condition.message)
        return _Codes.Good

    def _follow(self, event: RunEvent) -> None:
        if event.kind in _PLANT_EVENTS:
            name, active = _PLANT_EVENTS[event.kind]
            condition = self._own[name]
            self._change(condition, active, not active, event.message)
        elif event.subject in self._alarms:
            self._follow_alarms()

    def _follow_alarms(self) -> None:
        for alarm in self._engine.alarms:
            condition = self._alarms[alarm.rule.name]
            self._change(condition, alarm.active, alarm.acknowledged, alarm.message)

    def _change(
        self, condition: _PublishedCondition, active: bool, acknowledged: bool, message: str
    ) -> None:
        if (active, acknowledged) == (condition.active, condition.acknowledged):
            return
        if active and not condition.active:
            condition.events = []
            condition.comment = condition.user = ""
        if not condition.events:
            condition.message = message
        condition.active = active
        condition.acknowledged = acknowledged
        condition.events.append(self._event_of(condition))
        self._report(condition.events[-1])

    def _event_of(self, condition: _PublishedCondition) -> UaEvent:
        active = condition.active
        acknowledged = condition.acknowledged
        # A client that shows only messages must not take the later events for new alarms.
        words = (("cleared", not active), ("acknowledged", acknowledged))
        states = ", ".join(word for word, holds in words if holds)
        message = f"{condition.message} ({states})" if states else condition.message
        event = new_event(_TYPES, condition.source, message, condition.severity)
        values: dict[str, Any] = {
            CONDITION_ID: condition.id,
            "ConditionName": condition.name,
            "ConditionClassId": standard_id(_Ids.ProcessConditionClassType),
            "ConditionClassName": ua.LocalizedText("Process", "en"),
            "BranchId": ua.NodeId(),
            "InputNode": ua.NodeId(),
            "Retain": active or not acknowledged,
            "Quality": ua.StatusCode(),
            "Comment": ua.LocalizedText(condition.comment),
            "ClientUserId": condition.user,
            "SuppressedOrShelved": False,
        }
        for name, state, labels in (
            ("EnabledState", True, ("Disabled", "Enabled")),
            ("ActiveState", active, ("Inactive", "Active")),
            ("AckedState", acknowledged, ("Unacknowledged", "Acknowledged")),
        ):
            text = ua.LocalizedText(labels[state], "en")
            values |= {name: text, f"{name}/EffectiveDisplayName": text, f"{name}/Id": state}
        fields = {name: ua.Variant(value) for name, value in values.items()}
        fields["LastSeverity"] = event.fields["Severity"]
        return event._replace(fields={**event.fields, **fields})
