import math
import random

from hypothesis import given
from hypothesis import strategies as st

from plantloop.dashboard.charts import scale
from plantloop.dashboard.snapshot import AnalogItem
from plantloop.dashboard.trends import TrendPoint, Trends
from plantloop.protocol.node_ids import BATCH, TIME


def samples(values, batch=1, first=0, stamp=0):
    """Return the changes that a subscription would deliver: none for a value that stays."""
    changes = [TrendPoint(stamp, BATCH, batch)]
    for index, value in enumerate(values):
        changes.append(TrendPoint(stamp + index, TIME, first + index))
        if index == 0 or value != values[index - 1]:
            changes.append(TrendPoint(stamp + index, "x", value))
    return changes


def line(trends, batch=1):
    return list(trends.points("x", batch, *trends.extent(batch)))


def test_changes_become_samples_in_whatever_order_they_come():
    changes, trends = samples([5, 5, math.nan, 7]), Trends(["x"])
    random.Random(1).shuffle(changes)
    trends.add(changes)
    assert line(trends) == [(0, 5), (1, 5), (2, None), (3, 7)]


def test_a_move_that_follows_its_sample_belongs_to_it():
    trends = Trends(["x"])
    trends.add(samples([5, 5]))
    trends.add([TrendPoint(1, "x", 6)])
    assert line(trends) == [(0, 5), (1, 6)]


def test_an_outage_is_a_gap_unless_history_fills_it():
    unseen, filled = Trends(["x"]), Trends(["x"])
    for trends in (unseen, filled):
        trends.add(samples([1, 2]))
        trends.interrupt()
    unseen.add(samples([5], first=4, stamp=4))
    filled.add(samples([1, 2, 3, 4, 5]))
    assert line(unseen) == [(0, 1), (1, 2), (1, None), (4, 5)]
    assert line(filled) == [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)]


def test_batches_are_kept_apart_and_a_new_run_starts_afresh():
    trends = Trends(["x"])
    trends.add(samples([1, 2]) + samples([3, 4], batch=2, stamp=2))
    assert (line(trends, 1), line(trends, 2)) == ([(0, 1), (1, 2)], [(0, 3), (1, 4)])
    trends.add(samples([9], stamp=100))
    assert (line(trends), trends.extent(2)) == ([(0, 9)], None)


def test_a_long_run_keeps_its_newest_samples_and_is_drawn_with_its_extremes():
    values = [math.sin(index) for index in range(30_000)]
    values[25_001], values[27_003], values[28_005] = 50, -50, math.nan
    trends = Trends(["x"], max_samples=10_000)
    trends.add(samples(values))
    assert 9000 <= len(trends) <= 10_000
    drawn = line(trends)
    assert len(drawn) <= 600
    assert {(25_001, 50), (27_003, -50), (28_005, None), (29_999, values[-1])} <= set(drawn)


@given(
    st.lists(st.floats(-1e12, 1e12).map(lambda value: round(value, 9)), min_size=1, max_size=4),
    st.sampled_from([(0, 120), (0, 1e-8), (-math.inf, math.inf), (0, math.inf)]),
)
def test_an_axis_holds_every_value_in_a_few_steps(values, limits):
    low, high, step = scale(values, AnalogItem("x", "measurement", "x", "", *limits))
    slack = 1e-5 * step
    assert low - slack <= min(values) <= max(values) <= high + slack
    assert 1 <= round((high - low) / step) <= 6
