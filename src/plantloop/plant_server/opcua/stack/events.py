"""Events, and the filters that clients put on them (OPC UA part 4, 7.7 and 7.22.3)."""

import operator
import secrets
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua

from plantloop.protocol import limits

CONDITION_ID = ""
"""The name of the one field that a client selects without a browse path."""

_Ids = ua.ObjectIds
_Operators = ua.FilterOperator
_NULL = ua.Variant()
_COMPARISONS: dict[_Operators, Callable[[Any, Any], bool]] = {
    _Operators.Equals: operator.eq,
    _Operators.GreaterThan: operator.gt,
    _Operators.GreaterThanOrEqual: operator.ge,
    _Operators.LessThan: operator.lt,
    _Operators.LessThanOrEqual: operator.le,
}
_OPERAND_COUNTS = {
    **dict.fromkeys((_Operators.IsNull, _Operators.Not, _Operators.OfType), range(1, 2)),
    **dict.fromkeys((_Operators.And, _Operators.Or, *_COMPARISONS), range(2, 3)),
    _Operators.Between: range(3, 4),
    _Operators.InList: range(2, limits.MAX_FILTER_OPERANDS + 1),
}


def standard_id(number: int) -> ua.NodeId:
    """Return one of ``ua.ObjectIds`` as a NodeId."""
    return ua.NodeId(ua.Int32(number))


class UaEvent(NamedTuple):
    """An event as clients get it.

    Attributes:
        types: Its type, and then those from which that is derived.
        fields: By their browse paths, such as ``ActiveState/Id``.
    """

    types: tuple[ua.NodeId, ...]
    fields: Mapping[str, ua.Variant]


def new_event(
    types: Sequence[int], source: tuple[ua.NodeId, str], message: str, severity: int
) -> UaEvent:
    """Return an event of the present moment, with the fields of BaseEventType."""
    moment = ua.Variant(datetime.now(UTC))
    lineage = tuple(map(standard_id, (*types, _Ids.BaseEventType)))
    fields = {
        "EventId": ua.Variant(secrets.token_bytes(16)),
        "EventType": ua.Variant(lineage[0]),
        "SourceNode": ua.Variant(source[0]),
        "SourceName": ua.Variant(source[1]),
        "Time": moment,
        "ReceiveTime": moment,
        "Message": ua.Variant(ua.LocalizedText(message, "en")),
        "Severity": ua.Variant(severity, ua.VariantType.UInt16),
    }
    return UaEvent(lineage, fields)


def server_event(message: str, *types: int) -> UaEvent:
    """Return an event that tells of a subscription, and not of the plant."""
    return new_event(types, (standard_id(_Ids.Server), "Server"), message, 1)


def event_filter_problem(rule: ua.EventFilter) -> int | None:
    """Return the status code that refuses a filter, or None if it is valid."""
    elements = rule.WhereClause.Elements or []
    operands = sum(len(each.FilterOperands or ()) for each in elements)
    if max(operands, len(rule.SelectClauses or ())) > limits.MAX_FILTER_OPERANDS:
        return ua.StatusCodes.BadEventFilterInvalid
    for index, element in enumerate(elements):
        if element.FilterOperator not in _OPERAND_COUNTS:
            return ua.StatusCodes.BadMonitoredItemFilterUnsupported
        if len(element.FilterOperands or ()) not in _OPERAND_COUNTS[element.FilterOperator]:
            return ua.StatusCodes.BadEventFilterInvalid
        for operand in element.FilterOperands:
            # The standard lets an element refer only to later ones, so there is no cycle.
            is_later = isinstance(operand, ua.ElementOperand) and (
                index < operand.Index < len(elements)
            )
            if not (is_later or isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand)):
                return ua.StatusCodes.BadEventFilterInvalid
    return None


def select_field(event: UaEvent, clause: ua.SimpleAttributeOperand) -> ua.Variant:
    """Return the field that a clause names, or a null if the event has none such."""
    path = clause.BrowsePath or []
    attribute = ua.AttributeIds.Value if path else ua.AttributeIds.NodeId
    is_of_type = clause.TypeDefinitionId.is_null() or clause.TypeDefinitionId in event.types
    if not is_of_type or clause.AttributeId != attribute or any(x.NamespaceIndex for x in path):
        return _NULL
    return event.fields.get("/".join(each.Name or "/" for each in path), _NULL)


def passes_where_clause(event: UaEvent, rule: ua.EventFilter) -> bool:
    """Return whether a valid filter lets an event through."""
    elements = rule.WhereClause.Elements or []
    results: dict[int, bool | None] = {}

    def value_of(operand: Any) -> Any:
        if isinstance(operand, ua.ElementOperand):
            return results[operand.Index]
        is_literal = isinstance(operand, ua.LiteralOperand)
        value = (operand.Value if is_literal else select_field(event, operand)).Value
        return value.Text if isinstance(value, ua.LocalizedText) else value

    for index, element in reversed(list(enumerate(elements))):
        values = [value_of(each) for each in element.FilterOperands]
        try:
            results[index] = _evaluate(element.FilterOperator, values, event)
        except (TypeError, AttributeError):  # they cannot be compared; a NodeId raises the latter
            results[index] = False
    return results.get(0, True) is True


def _evaluate(kind: _Operators, values: list[Any], event: UaEvent) -> bool | None:
    """Apply an operator, in the standard's logic of three values: None is unknown."""
    first, *others = values
    if kind == _Operators.IsNull:
        return first is None
    if kind in (_Operators.And, _Operators.Or):
        decisive = kind == _Operators.Or
        if any(each is decisive for each in values):
            return decisive
        return not decisive if all(isinstance(each, bool) for each in values) else None
    if kind == _Operators.Not:
        return not first if isinstance(first, bool) else None
    if any(each is None for each in values):
        return None
    if kind == _Operators.OfType:
        return first in event.types
    if kind == _Operators.InList:
        return first in others
    if kind == _Operators.Between:
        return bool(others[0] <= first <= others[1])
    return _COMPARISONS[kind](first, others[0])
