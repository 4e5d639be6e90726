"""The Read service, with its index ranges, encodings and timestamps (OPC UA part 4, 5.10.2)."""

import re
from dataclasses import replace
from datetime import UTC
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.address_space import AddressSpace, NodeData

from plantloop.plant_server.opcua.status_codes import operations, status
from plantloop.protocol import node_ids
from plantloop.protocol.security.users import UserRole

_Codes = ua.StatusCodes
_Attributes = ua.AttributeIds
_Times = ua.TimestampsToReturn
_WRITE_BIT = 1 << ua.AccessLevel.CurrentWrite
_DIMENSION = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_MAX_RANGE_CHARACTERS = 100
_HAS_MODELLING_RULE = ua.NodeId(ua.Int32(ua.ObjectIds.HasModellingRule))

ACKNOWLEDGE = ua.NodeId(ua.Int32(ua.ObjectIds.AcknowledgeableConditionType_Acknowledge))
REFRESH_ARGUMENTS = {
    ua.NodeId(ua.Int32(ua.ObjectIds.ConditionType_ConditionRefresh)): 1,
    ua.NodeId(ua.Int32(ua.ObjectIds.ConditionType_ConditionRefresh2)): 2,
}
"""The number of arguments of each of the standard's two methods for a refresh of conditions."""


def read(nodes: AddressSpace, request: ua.ReadParameters, role: UserRole) -> list[ua.DataValue]:
    """Answer a Read without yielding to the event loop, so that it cannot mix two samples."""
    items = operations(request.NodesToRead)
    if not request.MaxAge >= 0:
        raise ServiceError(_Codes.BadMaxAgeInvalid)
    check_timestamps(request.TimestampsToReturn)
    results = []
    for item in items:
        if (problem := item_problem(nodes, item)) is not None:
            results.append(ua.DataValue(StatusCode=problem))
        else:
            value = select_range(read_attribute(nodes, item, role), item.IndexRange)
            results.append(select_timestamps(value, item, request.TimestampsToReturn))
    return results


def check_timestamps(which: ua.TimestampsToReturn) -> None:
    """Raise ServiceError unless a request's choice of timestamps is valid."""
    if which == _Times.Invalid:
        raise ServiceError(_Codes.BadTimestampsToReturnInvalid)


def item_problem(nodes: AddressSpace, item: ua.ReadValueId) -> ua.StatusCode | None:
    """Return the status that refuses to read or monitor this item, or None if it is valid."""
    if (node := nodes.get(item.NodeId)) is None:
        return status(_Codes.BadNodeIdUnknown)
    if item.AttributeId not in node.attributes:
        return status(_Codes.BadAttributeIdInvalid)
    if item.IndexRange and _parse_range(item.IndexRange) is None:
        return status(_Codes.BadIndexRangeInvalid)
    if item.DataEncoding.Name:
        value = nodes.read_attribute_value(item.NodeId, _Attributes.Value).Value
        is_structure = value is not None and value.VariantType == ua.VariantType.ExtensionObject
        if item.AttributeId != _Attributes.Value or not is_structure:
            return status(_Codes.BadDataEncodingInvalid)
        if item.DataEncoding != ua.QualifiedName("Default Binary"):
            return status(_Codes.BadDataEncodingUnsupported)
    return None


def read_attribute(nodes: AddressSpace, item: ua.ReadValueId, role: UserRole) -> ua.DataValue:
    """Return the whole of an attribute that exists, as a user of this role sees it."""
    node = item.NodeId
    attribute = _Attributes(item.AttributeId)
    value = nodes.read_attribute_value(node, attribute)
    content: Any = value.Value and value.Value.Value
    is_standard = node.NamespaceIndex == 0
    if attribute == _Attributes.Value:
        if content is None and is_standard and _is_instance(nodes[node]):
            return ua.DataValue(StatusCode=status(_Codes.BadNotReadable))
    elif attribute in (_Attributes.Executable, _Attributes.UserExecutable):
        is_served = not is_standard or node == ACKNOWLEDGE or node in REFRESH_ARGUMENTS
        is_allowed = attribute == _Attributes.Executable or role.includes(role_to_call(node))
        return ua.DataValue(ua.Variant(is_served and is_allowed))
    elif attribute == _Attributes.UserAccessLevel and (is_standard or role is UserRole.VIEWER):
        return ua.DataValue(ua.Variant(content & ~_WRITE_BIT, ua.VariantType.Byte))
    return value


def role_to_call(method: ua.NodeId) -> UserRole:
    """Return the role that a method needs."""
    if method in REFRESH_ARGUMENTS:
        return UserRole.VIEWER
    return UserRole.CONTROLLER if method.Identifier == node_ids.EXCHANGE else UserRole.OPERATOR


def select_range(value: ua.DataValue, index_range: str | None) -> ua.DataValue:
    """Return a part of an array, of a string, or of each string in an array (part 4, 7.22)."""
    if not index_range or value.Value is None or (value.StatusCode and value.StatusCode.is_bad()):
        return value
    part = _cut(value.Value.Value, _parse_range(index_range) or [])
    if part is None:
        return replace(value, Value=ua.Variant(), StatusCode=status(_Codes.BadIndexRangeNoData))
    return replace(value, Value=ua.Variant(part, value.Value.VariantType))


def select_timestamps(
    value: ua.DataValue, item: ua.ReadValueId, which: ua.TimestampsToReturn
) -> ua.DataValue:
    """Return a value with the timestamps asked for. Only a Value has a source timestamp."""
    source = None
    server = None
    if which in (_Times.Source, _Times.Both) and item.AttributeId == _Attributes.Value:
        source = value.SourceTimestamp or ua.DateTime.now(UTC)
    if which in (_Times.Server, _Times.Both):
        server = value.ServerTimestamp or ua.DateTime.now(UTC)
    return ua.DataValue(value.Value, value.StatusCode, source, server)


def _is_instance(node: NodeData) -> bool:
    """Return whether a node is a variable of this server, and not a type or a part of one."""
    is_variable = _Attributes.AccessLevel in node.attributes
    kinds = (each.ReferenceTypeId for each in node.references)
    return is_variable and _HAS_MODELLING_RULE not in kinds


def _parse_range(text: str) -> list[slice] | None:
    if len(text) > _MAX_RANGE_CHARACTERS:
        return None
    dimensions = []
    for part in text.split(","):
        found = _DIMENSION.fullmatch(part)
        if found is None or (found[2] and int(found[2]) <= int(found[1])):
            return None
        dimensions.append(slice(int(found[1]), int(found[2] or found[1]) + 1))
    return dimensions


def _cut(content: object, dimensions: list[slice]) -> object:
    """Return the part, or None if there is nothing in the range."""
    if not isinstance(content, list | str | bytes) or not (part := content[dimensions[0]]):
        return None
    if len(dimensions) == 1:
        return part
    if not isinstance(part, list):
        return None
    inner = [_cut(each, dimensions[1:]) for each in part]
    return inner if any(inner) else None
