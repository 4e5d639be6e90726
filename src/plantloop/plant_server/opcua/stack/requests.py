"""The services of an activated session, and the decoding of requests within their limits.

The manual's page on the address space has the same table in words. A service that is in neither
this table nor ``connection`` is refused.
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


class ListLimit(NamedTuple):
    """The position and the maximum length of a request's list of operations.

    The list follows the structure ``before``, if any, and ``offset`` more bytes.
    """

    offset: int
    max_length: int = limits.MAX_NODES
    before: type | None = None


class _Service(NamedTuple):
    """A service. ``serve(session, request)`` returns, or awaits, the response's ``field``."""

    serve: Callable[[ClientSession, Any], Any]
    limit: ListLimit | None = None
    field: str = "Results"


_SLOW = limits.MAX_SLOW_NODES
SESSION_SERVICES = {
    "Call": _Service(ClientSession.call, ListLimit(0, _SLOW)),
    "Read": _Service(ClientSession.read, ListLimit(12)),
    "Write": _Service(ClientSession.write, ListLimit(0)),
    "HistoryRead": _Service(ClientSession.history_read, ListLimit(5, before=ua.ExtensionObject)),
    "Browse": _Service(lambda s, r: s.browser.browse(r), ListLimit(4, _SLOW, ua.ViewDescription)),
    "BrowseNext": _Service(lambda s, r: s.browser.browse_next(r), ListLimit(1, _SLOW)),
    "TranslateBrowsePathsToNodeIds": _Service(
        lambda s, r: s.browser.translate(r.BrowsePaths), ListLimit(0, _SLOW)
    ),
    # The standard lets a server hand the same NodeIds back.
    "RegisterNodes": _Service(
        lambda _, r: operations(r.NodesToRegister), ListLimit(0), "RegisteredNodeIds"
    ),
    "UnregisterNodes": _Service(lambda _, r: operations(r.NodesToUnregister), ListLimit(0), ""),
    "CreateMonitoredItems": _Service(lambda s, r: s.items.create(r), ListLimit(8)),
    "ModifyMonitoredItems": _Service(lambda s, r: s.items.modify(r), ListLimit(8)),
    "SetMonitoringMode": _Service(lambda s, r: s.items.set_mode(r), ListLimit(8)),
    "DeleteMonitoredItems": _Service(lambda s, r: s.items.delete(r), ListLimit(4)),
    "CreateSubscription": _Service(lambda s, r: s.publisher.create(r), field="Parameters"),
    "ModifySubscription": _Service(lambda s, r: s.publisher.modify(r), field="Parameters"),
    "SetPublishingMode": _Service(lambda s, r: s.publisher.set_mode(r), ListLimit(1)),
    "Republish": _Service(lambda s, r: s.publisher.republish(r), field="NotificationMessage"),
    "TransferSubscriptions": _Service(ClientSession.transfer, ListLimit(0)),
    "DeleteSubscriptions": _Service(lambda s, r: s.publisher.delete(r), ListLimit(0)),
    "Cancel": _Service(lambda s, r: s.publisher.cancel(r), field="Parameters"),
}


async def serve(service: str, session: ClientSession, body: Buffer) -> object:
    """Return the response of one of ``SESSION_SERVICES``."""
    entry = SESSION_SERVICES[service]
    result = entry.serve(session, decode(service, body, entry.limit))
    if isawaitable(result):
        result = await result
    response = getattr(ua, f"{service}Response")()
    if entry.field:
        # asyncua nests the fields of some responses in a structure of its own.
        holder = response if hasattr(response, entry.field) else response.Parameters
        setattr(holder, entry.field, result)
    return response


def decode(service: str, body: Buffer, limit: ListLimit | None = None) -> Any:
    """Return a request's parameters. The length of its list is checked before that is decoded.

    Raises:
        ClientRejectedError, ServiceError: It is too long, or malformed.
    """
    try:
        if limit is not None:
            _check_length(body.copy(), limit)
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


def _check_length(body: Buffer, limit: ListLimit) -> None:
    if limit.before is ua.ExtensionObject:
        _skip_extension(body)
    elif limit.before is not None:
        struct_from_binary(limit.before, body)
    body.skip(limit.offset)
    if (length := Primitives.Int32.unpack(body)) > limit.max_length:
        reason = (
            f"it asked for {length:,} operations at once, and the limit is {limit.max_length:,}"
        )
        raise ClientRejectedError(_Codes.BadTooManyOperations, reason)
