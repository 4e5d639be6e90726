"""Selection and paging of samples for a raw HistoryRead (OPC UA part 11). Times are timestamps."""

import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from plantloop.core.signals import BadQuality
from plantloop.plant_server.history_source import HistorySnapshot, Quantity

Entry = tuple[int, Sequence[float | BadQuality] | None]
"""A timestamp and its values, which are None for a bounding value that does not exist."""

_END_OF_TIME = 2**62
_NO_BOUND = -(2**63)
_POINT = struct.Struct("<qq?Iq")
_MIN_ENTRIES_PER_PAGE = 250


class HistoryCursor(NamedTuple):
    """The range left to read. It is the whole continuation point, so the server keeps no state.

    Attributes:
        first: The first timestamp to return, in the direction of reading.
        last: The last one.
        page_size: The client's limit on values per page; 0 for none.
        missing_end: The timestamp at which to report a missing bound after the last sample.
    """

    first: int
    last: int
    backwards: bool
    page_size: int
    missing_end: int = _NO_BOUND

    def pack(self) -> bytes:
        return _POINT.pack(*self)

    @classmethod
    def unpack(cls, point: bytes) -> "HistoryCursor | None":
        """Decode a continuation point, or return None if it is invalid."""
        if len(point) != _POINT.size:
            return None
        cursor = cls(*_POINT.unpack(point))
        is_sane = cursor.missing_end == _NO_BOUND or abs(cursor.missing_end) < 2**59
        return cursor if is_sane else None


def begin(
    record: HistorySnapshot, start: int | None, end: int | None, count: int, bounds: bool
) -> tuple[list[Entry], HistoryCursor]:
    """Return the entries before the first sample (a missing bound, if any), and the cursor.

    The start is included and the end is not. Without a start, reading goes backwards from the
    end, or else from the newest sample.
    """
    backwards = start is None or (end is not None and end < start)
    if start is None:
        start = end
        end = None
    step = -1 if backwards else 1
    far = step * _END_OF_TIME
    first = -far if start is None else start
    last = far if end is None else end if end == start else end - step
    before: list[Entry] = []
    missing_end = _NO_BOUND
    if bounds and start is not None:
        if (found := _nearest(record, start, -far)) is None:
            before.append((start, None))
        else:
            first = found
    if bounds and end is not None:
        if (found := _nearest(record, last + step, far)) is None:
            missing_end = end
        else:
            last = found
    return before, HistoryCursor(first, last, backwards, count, missing_end)


def page(
    record: HistorySnapshot,
    quantities: Sequence[Quantity],
    before: list[Entry],
    cursor: HistoryCursor,
    max_entries: int,
    out_of_time: Callable[[], bool],
) -> tuple[list[Entry], HistoryCursor | None]:
    """Return up to ``max_entries`` entries, and the cursor of the next page if there is one."""
    is_exhausted = cursor.first < cursor.last if cursor.backwards else cursor.first > cursor.last
    samples: Iterator[Entry] = iter(())
    if not is_exhausted:
        samples = record.between(quantities, cursor.first, cursor.last)
    after: list[Entry] = [] if cursor.missing_end == _NO_BOUND else [(cursor.missing_end, None)]
    entries: list[Entry] = []
    for entry in chain(before, samples, after):
        timed_out = len(entries) >= _MIN_ENTRIES_PER_PAGE and out_of_time()
        if timed_out or len(entries) == min(max_entries, cursor.page_size or max_entries):
            past_the_last = cursor.last + (-1 if cursor.backwards else 1)
            return entries, cursor._replace(first=past_the_last if entry[1] is None else entry[0])
        entries.append(entry)
    return entries, None


def _nearest(record: HistorySnapshot, start: int, far: int) -> int | None:
    return next((timestamp for timestamp, _ in record.between((), start, far)), None)
