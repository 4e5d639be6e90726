"""The rule for a PLC's liveness, on a clock that the test moves."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plantloop.hil.drivers.plc.liveness import LivenessWatch


def read(watch, node, start, end):
    """Read as the driver does: at each whole second, and when the watch asks. Yield each time."""
    now = start
    while now < end:
        watch.take(node(now), now)
        yield now
        now = min(math.floor(now) + 1, watch.read_due)


@given(
    st.sampled_from([0.001, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 1]) | st.floats(0.001, 1),
    st.floats(0, 1),
)
def test_no_toggling_is_taken_for_a_stop(scan, phase):
    watch = LivenessWatch("Toggle", 3)
    for _ in read(watch, lambda now: int(now / scan + phase) % 2, 0, 120):
        assert watch.problem is None
    assert watch.is_running


@pytest.mark.parametrize(
    ("afterwards", "words"),
    [(0, "stands still"), (math.nan, "stands still"), ("it is Bad", "cannot be read (it is Bad)")],
)
def test_a_stop_is_found_after_the_timeout(afterwards, words):
    watch = LivenessWatch("Scans", 3)
    times = read(watch, lambda now: 10 - int(now) if now <= 10 else afterwards, 0, 20)
    assert 13 <= next(now for now in times if watch.problem) < 13.12
    assert watch.problem.endswith(f"Scans {words}")
    assert not watch.is_running


def test_a_counter_that_changes_at_each_poll_needs_no_other_read():
    times = read(LivenessWatch("Scans", 3), lambda now: now, 0, 10)
    assert [now for now in times if now > 1.5] == list(range(2, 10))


def test_another_value_after_a_lost_link_is_no_sign_of_life():
    watch = LivenessWatch("Scans", 3)
    list(read(watch, lambda now: now, 0, 5))
    watch.link_lost()
    for now in read(watch, lambda _: 0, 60, 70):
        assert not watch.is_running
        assert (watch.problem is None) == (now < 63)
