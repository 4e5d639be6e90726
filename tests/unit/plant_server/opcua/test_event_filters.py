"""Event filters, and the queue of an item for events."""

import pytest
from asyncua import ua

from plantloop.plant_server.opcua.stack import events
from plantloop.plant_server.opcua.stack.monitored_items import EventItem

Ids = ua.ObjectIds
TYPES = (Ids.AlarmConditionType, Ids.ConditionType)


def event(severity=800):
    return events.new_event(TYPES, (ua.NodeId("Plant", 2), "Plant"), "too hot", severity)


def field(name, kind=Ids.BaseEventType):
    return ua.SimpleAttributeOperand(
        ua.NodeId(kind), [ua.QualifiedName(name)], ua.AttributeIds.Value
    )


def where(*elements):
    def operand(given):
        is_operand = isinstance(given, ua.SimpleAttributeOperand | ua.ElementOperand)
        return given if is_operand else ua.LiteralOperand(ua.Variant(given))

    clause = [
        ua.ContentFilterElement(ua.FilterOperator[name], list(map(operand, operands)))
        for name, *operands in elements
    ]
    return ua.EventFilter([field("Severity")], ua.ContentFilter(clause))


SEVERITY, ABSENT = field("Severity"), field("HighLimit")
SECOND, THIRD = ua.ElementOperand(1), ua.ElementOperand(2)
TRUE, FALSE, UNKNOWN = ("Equals", 1, 1), ("Equals", 1, 2), ("Equals", ABSENT, 1)


@pytest.mark.parametrize(
    ("elements", "passes"),
    [
        ([], True),
        ([("OfType", ua.NodeId(Ids.ConditionType))], True),
        ([("OfType", ua.NodeId(Ids.AuditEventType))], False),
        ([("InList", field("EventType"), ua.NodeId(1), ua.NodeId(TYPES[0]))], True),
        ([("InList", field("EventType"), ua.NodeId(TYPES[1]))], False),
        ([("GreaterThanOrEqual", SEVERITY, 800)], True),
        ([("GreaterThan", SEVERITY, 800.0)], False),
        ([("LessThan", SEVERITY, "high")], False),
        ([("LessThan", field("SourceNode"), 1)], False),
        ([("Between", SEVERITY, 1, 800)], True),
        ([("Equals", field("Message"), "too hot")], True),
        ([("IsNull", field("Severity", Ids.AuditEventType))], True),
        ([("And", SECOND, THIRD), TRUE, TRUE], True),
        ([("And", SECOND, THIRD), TRUE, UNKNOWN], False),
        ([("Or", SECOND, THIRD), UNKNOWN, TRUE], True),
        ([("Or", SECOND, THIRD), FALSE, FALSE], False),
        ([("Not", SECOND), FALSE], True),
        ([("Not", SECOND), UNKNOWN], False),
    ],
)
def test_a_where_clause(elements, passes):
    rule = where(*elements)
    assert events.event_filter_problem(rule) is None
    assert events.passes_where_clause(event(), rule) == passes


@pytest.mark.parametrize(
    ("elements", "code"),
    [
        ([("Not", ua.ElementOperand(0))], "BadEventFilterInvalid"),
        ([("Not", SECOND)], "BadEventFilterInvalid"),
        ([("Equals", SEVERITY)], "BadEventFilterInvalid"),
        ([TRUE] * 151, "BadEventFilterInvalid"),
        ([("Like", SEVERITY, "8%")], "BadMonitoredItemFilterUnsupported"),
    ],
)
def test_a_filter_that_cannot_work_is_refused(elements, code):
    assert ua.StatusCode(events.event_filter_problem(where(*elements))).name == code


@pytest.mark.parametrize(("discard_oldest", "kept"), [(True, [1, 7, 8, 9]), (False, [3, 4, 9, 1])])
def test_a_full_queue_tells_of_its_loss_once_whatever_the_filter(discard_oldest, kept):
    item = EventItem(ua.ReadValueId())
    rule = where(("GreaterThan", SEVERITY, 2))
    item.configure(ua.MonitoringParameters(1, 0, rule, 3, discard_oldest), None, 100, 100)
    assert not item.offer(event())
    item.set_mode(ua.MonitoringMode.Reporting)
    for severity in range(2, 10):
        item.offer(event(severity))
    assert [each.fields["Severity"].Value for each in item.queue] == kept
    assert item.queue[kept.index(1)].types[0] == ua.NodeId(Ids.EventQueueOverflowEventType)
