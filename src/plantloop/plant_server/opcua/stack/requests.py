"""The services of an activated session, and the decoding of requests within their caps.

docs/address-space.md has the same table in words. A service that is in neither this table nor
``channels`` is refused.
"""

from collections.abc import Callable
from inspect import isawaitable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary

from plantloop.plant_server.opcua.authentication import ClientRejectedError
from plantloop.plant_server.opcua.stack.sessions import ClientSession
from plantloop.plant_server.opcua.status_codes import operations
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_SUFFIX = "Request_Encoding_DefaultBinary"
SERVICE_NAMES = {
    number: name.removesuffix(_SUFFIX)
    for number, name in ua.ObjectIdNames.items()
    if name.endswith(_SUFFIX)
}
"""Every service of the standard, by the number of its request's encoding."""

NODE_MANAGEMENT = ("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences")


class _ServiceEntry(NamedTuple):
    """``serve`` returns, or awaits, the content of the response's field ``field``."""

    serve: Callable[[ClientSession, Any], Any]
    field: str = "Results"


class _ListCap(NamedTuple):
    """A request's list follows the structure ``before``, if any, and ``offset`` more bytes."""

    offset: int
    max_length: int = limits.NODES
    before: type | None = None


SESSION_SERVICES = {
    "Call": _ServiceEntry(ClientSession.call),
    "Read": _ServiceEntry(ClientSession.read),
    "Write": _ServiceEntry(ClientSession.write),
    "HistoryRead": _ServiceEntry(ClientSession.history_read),
    "Browse": _ServiceEntry(lambda session, asked: session.browser.browse(asked)),
    "BrowseNext": _ServiceEntry(lambda session, asked: session.browser.browse_next(asked)),
    "TranslateBrowsePathsToNodeIds": _ServiceEntry(
        lambda session, asked: session.browser.translate(asked.BrowsePaths)
    ),
    # The standard lets a server hand the same NodeIds back.
    "RegisterNodes": _ServiceEntry(
        lambda _, asked: operations(asked.NodesToRegister), "RegisteredNodeIds"
    ),
    "UnregisterNodes": _ServiceEntry(lambda _, asked: operations(asked.NodesToUnregister), ""),
    "CreateMonitoredItems": _ServiceEntry(lambda session, asked: session.items.create(asked)),
    "ModifyMonitoredItems": _ServiceEntry(lambda session, asked: session.items.modify(asked)),
    "SetMonitoringMode": _ServiceEntry(lambda session, asked: session.items.set_mode(asked)),
    "DeleteMonitoredItems": _ServiceEntry(lambda session, asked: session.items.delete(asked)),
    "CreateSubscription": _ServiceEntry(
        lambda session, asked: session.publisher.create(asked), "Parameters"
    ),
    "ModifySubscription": _ServiceEntry(
        lambda session, asked: session.publisher.modify(asked), "Parameters"
    ),
    "SetPublishingMode": _ServiceEntry(lambda session, asked: session.publisher.set_mode(asked)),
    "Republish": _ServiceEntry(
        lambda session, asked: session.publisher.republish(asked), "NotificationMessage"
    ),
    "TransferSubscriptions": _ServiceEntry(ClientSession.transfer),
    "DeleteSubscriptions": _ServiceEntry(lambda session, asked: session.publisher.delete(asked)),
    "Cancel": _ServiceEntry(lambda session, asked: session.publisher.cancel(asked), "Parameters"),
}

_LIST_CAPS = {
    "Call": _ListCap(0, limits.SLOW_NODES),
    "Read": _ListCap(12),
    "Write": _ListCap(0),
    "HistoryRead": _ListCap(5, before=ua.ExtensionObject),
    "Browse": _ListCap(4, limits.SLOW_NODES, ua.ViewDescription),
    "BrowseNext": _ListCap(1, limits.SLOW_NODES),
    "TranslateBrowsePathsToNodeIds": _ListCap(0, limits.SLOW_NODES),
    "RegisterNodes": _ListCap(0),
    "UnregisterNodes": _ListCap(0),
    "CreateMonitoredItems": _ListCap(8),
    "ModifyMonitoredItems": _ListCap(8),
    "SetMonitoringMode": _ListCap(8),
    "DeleteMonitoredItems": _ListCap(4),
    "SetPublishingMode": _ListCap(1),
    "Publish": _ListCap(0),
    "TransferSubscriptions": _ListCap(0),
    "DeleteSubscriptions": _ListCap(0),
}


async def serve(service: str, session: ClientSession, body: Buffer) -> object:
    """Return the response of one of ``SESSION_SERVICES``."""
    entry = SESSION_SERVICES[service]
    result = entry.serve(session, decode(service, body))
    if isawaitable(result):
        result = await result
    response = getattr(ua, f"{service}Response")()
    if entry.field:
        # asyncua nests the fields of some responses in a structure of its own.
        holder = response if hasattr(response, entry.field) else response.Parameters
        setattr(holder, entry.field, result)
    return response


def decode(service: str, body: Buffer) -> Any:
    """Return a request's parameters. The length of its list is checked before that is decoded.

    Raises:
        TurnedAwayError, ServiceError: It is too long, or malformed.
    """
    try:
        if service in _LIST_CAPS:
            _check_length(body.copy(), _LIST_CAPS[service])
        return struct_from_binary(getattr(ua, f"{service}Parameters"), body)
    except (ua.UaError, ValueError, OverflowError, RecursionError) as error:
        raise ServiceError(_Codes.BadDecodingError) from error


def read_header(body: Buffer) -> ua.RequestHeader:
    """Read a request's header but not its extension, which a few bytes can make enormous."""
    token: Any = nodeid_from_binary(body)
    body.skip(8)
    handle = Primitives.UInt32.unpack(body)
    body.skip(4)
    Primitives.Bytes.unpack(body)
    timeout = Primitives.UInt32.unpack(body)
    _skip_extension(body)
    return ua.RequestHeader(token, RequestHandle=handle, TimeoutHint=timeout)


def _skip_extension(body: Buffer) -> None:
    nodeid_from_binary(body)
    if Primitives.Byte.unpack(body):
        Primitives.Bytes.unpack(body)


def _check_length(body: Buffer, cap: _ListCap) -> None:
    if cap.before is ua.ExtensionObject:
        _skip_extension(body)
    elif cap.before is not None:
        struct_from_binary(cap.before, body)
    body.skip(cap.offset)
    if (length := Primitives.Int32.unpack(body)) > cap.max_length:
        reason = f"it asked for {length:,} operations at once, and the limit is {cap.max_length:,}"
        raise ClientRejectedError(_Codes.BadTooManyOperations, reason)
