"""HistoryRead: raw values from the run's record, read and encoded off the event loop."""

import asyncio
import struct
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial

from asyncua import ua
from asyncua.common.utils import ServiceError

from plantloop.core.errors import InputError
from plantloop.core.signals import BadQuality
from plantloop.plant_server.history_source import HistorySnapshot, HistorySource, Quantity
from plantloop.plant_server.opcua.history_pages import Entry, HistoryCursor, begin, page
from plantloop.plant_server.opcua.status_codes import BAD, operations, status
from plantloop.plant_server.opcua.timestamps import from_datetime
from plantloop.plant_server.scan_loop import now
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_HISTORY_DATA = ua.NodeId(ua.Int32(ua.ObjectIds.HistoryData_Encoding_DefaultBinary))
# A connection serves one request at a time, and clients give up on one that is silent.
_MAX_SECONDS_PER_PAGE = 0.3

# A DataValue on the wire: a mask of its fields, then a Variant or a status, then the times.
_HAS_VALUE = 1
_HAS_STATUS = 2
_HAS_SOURCE_TIME = 4
_HAS_SERVER_TIME = 8
_TIMES = {
    ua.TimestampsToReturn.Source: _HAS_SOURCE_TIME,
    ua.TimestampsToReturn.Server: _HAS_SERVER_TIME,
    ua.TimestampsToReturn.Both: _HAS_SOURCE_TIME | _HAS_SERVER_TIME,
}
_YEAR_1601 = from_datetime(ua.get_win_epoch())


class HistoryService:
    """Answers HistoryRead.

    Args:
        source: The run's record.
        recorded: The recorded quantity of each node that has a history.
        checkpoint: Passes the open sample to the record.
    """

    def __init__(
        self,
        source: HistorySource,
        recorded: Mapping[ua.NodeId, Quantity],
        checkpoint: Callable[[], None],
    ) -> None:
        self._source = source
        self._recorded = recorded
        self._checkpoint = checkpoint
        self._worker = ThreadPoolExecutor(1, "history")

    async def read(
        self, request: ua.HistoryReadParameters, exists: Callable[[ua.NodeId], bool]
    ) -> list[ua.HistoryReadResult]:
        """Return a page for each node."""
        items = operations(request.NodesToRead)
        details = request.HistoryReadDetails
        if request.TimestampsToReturn not in _TIMES:
            raise ServiceError(_Codes.BadTimestampsToReturnInvalid)
        is_raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        results: dict[int, ua.HistoryReadResult] = {}
        # Nodes that are with the same cursor share a query, and so end their pages together.
        groups: dict[HistoryCursor | None, dict[int, Quantity]] = {}
        for index, item in enumerate(items):
            cursor = HistoryCursor.unpack(item.ContinuationPoint or b"")
            if not exists(item.NodeId):
                results[index] = _result(_Codes.BadNodeIdUnknown)
            elif item.ContinuationPoint and cursor is None:
                results[index] = _result(_Codes.BadContinuationPointInvalid)
            elif request.ReleaseContinuationPoints:
                results[index] = _result(_Codes.Good)
            elif item.NodeId not in self._recorded or not (is_raw or cursor):
                results[index] = _result(_Codes.BadHistoryOperationUnsupported)
            elif item.IndexRange:
                results[index] = _result(_Codes.BadIndexRangeNoData)
            else:
                groups.setdefault(cursor, {})[index] = self._recorded[item.NodeId]
        if groups:
            self._checkpoint()
            loop = asyncio.get_running_loop()
            results |= await loop.run_in_executor(self._worker, self._read, request, groups)
        return [results[index] for index in range(len(items))]

    def _read(
        self,
        request: ua.HistoryReadParameters,
        groups: Mapping[HistoryCursor | None, dict[int, Quantity]],
    ) -> dict[int, ua.HistoryReadResult]:
        max_entries = max(1, limits.MAX_HISTORY_VALUES // sum(map(len, groups.values())))
        results = {}
        try:
            with self._source.snapshot() as record:
                is_late = partial(_has_passed, now() + _MAX_SECONDS_PER_PAGE)
                for cursor, wanted in groups.items():
                    before, cursor = ([], cursor) if cursor else _begin(record, request)
                    quantities = list(wanted.values())
                    entries, rest = page(record, quantities, before, cursor, max_entries, is_late)
                    for place, (index, quantity) in enumerate(wanted.items()):
                        values = _encode(entries, place, quantity, request.TimestampsToReturn)
                        results[index] = _page_result(list(values), rest)
        except InputError:
            every = (index for wanted in groups.values() for index in wanted)
            return {index: _result(_Codes.BadDataUnavailable) for index in every}
        return results


def _has_passed(deadline: float) -> bool:
    return now() > deadline


def _begin(
    record: HistorySnapshot, request: ua.HistoryReadParameters
) -> tuple[list[Entry], HistoryCursor]:
    details = request.HistoryReadDetails
    assert isinstance(details, ua.ReadRawModifiedDetails)
    start, end = map(_timestamp_or_none, (details.StartTime, details.EndTime))
    return begin(record, start, end, details.NumValuesPerNode, bool(details.ReturnBounds))


def _timestamp_or_none(moment: datetime) -> int | None:
    return None if (stamp := from_datetime(moment)) == _YEAR_1601 else stamp


def _encode(
    entries: list[Entry], place: int, quantity: Quantity, which: ua.TimestampsToReturn
) -> Iterable[bytes]:
    # asyncua would do this on the event loop, and take thirty times as long.
    times = _TIMES[which]
    is_count = quantity in ("batch", "sample")
    kind = (ua.VariantType.UInt32 if is_count else ua.VariantType.Double).value
    tail = "q" * times.bit_count()
    good = struct.Struct(f"<BB{'I' if is_count else 'd'}{tail}")
    bad = struct.Struct(f"<BI{tail}")
    for timestamp, values in entries:
        ticks = (10 * (timestamp - _YEAR_1601),) * len(tail)
        if values is None:
            yield bad.pack(times | _HAS_STATUS, _Codes.BadBoundNotFound, *ticks)
        elif isinstance(value := values[place], BadQuality):
            yield bad.pack(times | _HAS_STATUS, BAD[value].value, *ticks)
        else:
            yield good.pack(times | _HAS_VALUE, kind, value % 2**32 if is_count else value, *ticks)


def _page_result(values: list[bytes], rest: HistoryCursor | None) -> ua.HistoryReadResult:
    result = _result(_Codes.Good if values else _Codes.GoodNoData)
    body = len(values).to_bytes(4, "little") + b"".join(values)
    result.HistoryData = ua.ExtensionObject(_HISTORY_DATA, ua.ByteString(body))
    if rest is not None:
        result.ContinuationPoint = ua.ByteString(rest.pack())
    return result


def _result(code: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(status(code))
