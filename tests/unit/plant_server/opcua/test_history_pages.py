"""The rules of a raw HistoryRead, on a record of five samples."""

import pytest

from plantloop.plant_server.opcua.history_pages import HistoryCursor, begin, page
from plantloop.plant_server.opcua.timestamps import Timestamps


class Record:
    def __init__(self, *stamps):
        self.stamps = stamps

    def between(self, quantities, first, last):
        inside = [each for each in self.stamps if min(first, last) <= each <= max(first, last)]
        return ((each, [each]) for each in sorted(inside, reverse=first > last))


def read(record, start, end, count, bounds, most=1000, hurry=False):
    """Return the pages. A missing bound shows as its negative time."""
    before, cursor = begin(record, start, end, count, bounds)
    pages = []
    while cursor is not None:
        cursor = HistoryCursor.unpack(cursor.pack())
        entries, cursor = page(record, ["time"], before, cursor, most, lambda: hurry)
        pages.append([-stamp if values is None else stamp for stamp, values in entries])
        before = []
    return pages


@pytest.mark.parametrize("count", [0, 1, 2, 3])
@pytest.mark.parametrize(
    ("start", "end", "plain", "bounded"),
    [
        (100, 150, [100, 120, 130], [100, 120, 130, 150]),
        (110, 140, [120, 130], [100, 120, 130, 150]),
        (150, 100, [150, 130, 120], [150, 130, 120, 100]),
        (140, 110, [130, 120], [150, 130, 120, 100]),
        (90, 170, [100, 120, 130, 150, 160], [-90, 100, 120, 130, 150, 160, -170]),
        (170, 90, [160, 150, 130, 120, 100], [-170, 160, 150, 130, 120, 100, -90]),
        (100, 100, [100], [100, 120]),
        (110, 110, [], [100, 120]),
        (160, 160, [160], [160, -160]),
        (170, 180, [], [160, -180]),
        (125, None, [130, 150, 160], [120, 130, 150, 160]),
        (None, 130, [130, 120, 100], [130, 120, 100]),
        (None, None, [160, 150, 130, 120, 100], [160, 150, 130, 120, 100]),
    ],
)
def test_pages_join_up_to_the_span(start, end, plain, bounded, count):
    for bounds, expected in ((False, plain), (True, bounded)):
        pages = read(Record(100, 120, 130, 150, 160), start, end, count, bounds)
        assert [stamp for each in pages for stamp in each] == expected
        assert all(len(each) == count for each in pages[:-1])
        assert pages[-1] or not expected


def test_a_page_ends_at_the_servers_cap_or_when_time_is_up():
    record = Record(*range(1, 601))
    assert list(map(len, read(record, 1, None, 5000, False, most=400))) == [400, 200]
    assert list(map(len, read(record, 1, None, 0, False, hurry=True))) == [250, 250, 100]


def test_timestamps_rise_although_the_clock_is_set_back():
    state = {"readings": 0, "wall": 5 * 10**18}
    timestamps = Timestamps(lambda: state["readings"], 0, lambda: state["wall"])
    first = timestamps()
    state["wall"] -= 3600 * 10**9
    assert timestamps() == first == 5 * 10**15
    state["readings"] += 1
    assert timestamps() > first
    state.update(readings=2, wall=6 * 10**18)
    assert timestamps() == 6 * 10**15
    assert Timestamps(lambda: 0, last=7 * 10**15)() > 7 * 10**15
