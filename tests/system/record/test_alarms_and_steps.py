"""Alarms, steps, interlocks and notes in the summary and the report, on made-up runs."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from plantloop.plant_server.engine.records import RecordColumn, RunEvent, RunOutcome
from plantloop.record.data import RunData, RunHeader
from plantloop.record.digest import digest
from plantloop.record.event_summary import EventSummary
from plantloop.record.report import plots
from plantloop.record.report.batches import end_errors
from plantloop.record.report.formatting import duration_text
from plantloop.record.report.page import render_report

from support.pages import MARKUP, ParsedPage

COLUMNS = [
    RecordColumn("level", "level", "measurement", "m"),
    RecordColumn("valve", "valve", "actuator", "%"),
    RecordColumn("level_setpoint", "level", "setpoint", "m"),
]


def event(time, kind, subject="", message="", level="info", batch=1):
    return RunEvent(batch, int(time), time, level, kind, subject, message)


def made_up(events, lengths=(100,), status="completed"):
    """A sample each second. The level equals the time, and its set point is 0."""
    rows = [
        (batch, time, time, time, 50, 0, 0, 0, 0, 0)
        for batch, length in enumerate(lengths, 1)
        for time in range(length + 1)
    ]
    header = RunHeader("made up", "", "tank", "in-process", None, 1, "2026-01-01", "0", COLUMNS)
    return RunData(header, np.array(rows, dtype=float), events, {}, RunOutcome(status))


def at(time, batch=1):
    return {"batch": batch, "time": time}


def test_an_alarm_that_is_raised_again_needs_a_new_acknowledgement():
    events = [
        event(5, "alarm", "dry", level="warning"),
        event(10, "alarm", "hot", level="error"),
        event(12, "alarm_acknowledged", "hot", "user 'a' acknowledged the alarm 'hot'"),
        event(20, "alarm_cleared", "hot"),
        event(30, "alarm", "full", level="warning"),
        event(31, "alarm_acknowledged", "full", "user 'b' acknowledged the alarm 'full'"),
        event(95, "alarm", "hot", "it is hot", level="error"),
        event(2, "alarm_cleared", "hot", batch=2),
    ]
    summary = digest(made_up(events, lengths=(100, 40))).summary
    assert summary["unacknowledged_alarms"] == ["hot", "dry"]
    assert summary["alarms"]["hot"] == {
        "priority": "high",
        "count": 2,
        "message": "it is hot",
        "first_raised": at(10),
        "raised": at(95),
        "cleared": at(2, batch=2),
        "acknowledged": None,
        "acknowledged_by": None,
        "active_seconds": 10 + 5 + 2,
    }
    full = summary["alarms"]["full"]
    assert (full["acknowledged"], full["acknowledged_by"]) == (at(31), "user 'b'")
    assert (full["cleared"], full["active_seconds"]) == (None, 70 + 40)


@given(st.lists(st.booleans(), min_size=1, max_size=200))
def test_the_counts_and_totals_are_those_of_the_condition_itself(holds):
    kinds = {True: ("alarm", "interlock"), False: ("alarm_cleared", "interlock_released")}
    edges = [(k, now) for k, now in enumerate(holds) if now != [False, *holds][k]]
    events = [event(time, kind, "x") for time, now in edges for kind in kinds[now]]
    entries = EventSummary(events, {1: len(holds)}).entries()
    expected = [(sum(now for _, now in edges), sum(holds))] if any(holds) else []
    assert [(x["count"], x["active_seconds"]) for x in entries["alarms"].values()] == expected
    assert [(x["count"], x["seconds"]) for x in entries["interlocks"].values()] == expected


def chatter(count):
    for time in range(0, 2 * count, 2):
        yield event(time, "alarm", "hot", "it is hot", level="error")
        yield event(time, "interlock", "valve", "no flow", level="warning")
        yield event(time + 1, "alarm_cleared", "hot")
        yield event(time + 1, "interlock_released", "valve")


def test_chatter_displaces_no_trip_note_or_step():
    late = [
        event(1990, "step", "last step"),
        event(1991, "note", message="a late note"),
        event(1992, "alarm", "late alarm", level="warning"),
        event(1993, "trip", message="a late trip", level="error"),
    ]
    warnings = [event(1, "bad_measurement", level="warning")] * 600
    found = digest(made_up([*chatter(990), *warnings, *late], lengths=(2000,)))
    assert len(found.decimated.events) == 500
    page = render_report(found)
    for words in ("last step", "a late note", "late alarm", "a late trip", "990 times", "950 more"):
        assert words in page
    periods = found.summary["interlocks"]["valve"]["periods"]
    assert [each["start"]["time"] for each in periods] == [*range(0, 40, 2), *range(1940, 1980, 2)]


def test_memory_does_not_grow_with_chatter():
    def peak(count):
        tracemalloc.start()
        try:
            EventSummary(chatter(count), {1: 2.0 * count}).entries()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(10_000) < peak(1000) + 50_000


def two_steps(batch, change, end=None):
    steps = [event(0, "step", "fill", batch=batch), event(change, "step", "hold", batch=batch)]
    return [*steps, event(end, "sequence_finished", batch=batch)] if end else steps


def uneven_batches(status):
    events = [*two_steps(1, 20, 30), *two_steps(2, 45), *two_steps(3, 55)]
    return made_up(events, lengths=(30, 50, 60), status=status)


def test_a_step_that_its_batch_or_the_run_cuts_short_is_unfinished():
    summary = digest(uneven_batches("interrupted")).summary
    assert [each["number"] for each in summary["steps"]] == [1, 2] * 3
    assert summary["batch_seconds"] == [30, 50, 60]
    assert [(each["seconds"], each["finished"]) for each in summary["steps"]] == [
        *((20, True), (10, True)),
        *((45, True), (5, False)),
        *((55, True), (5, False)),
    ]


@pytest.mark.parametrize(("status", "last"), [("completed", -60), ("interrupted", None)])
def test_a_short_batch_has_its_end_error_unless_the_run_ended_in_it(status, last):
    run = uneven_batches(status)
    assert end_errors(run, has_sequence=True) == {"level": {1: -30, 2: -50, 3: last}}


def test_uneven_batches_lie_end_to_end_under_their_steps():
    found = digest(uneven_batches("completed"))
    plots.draw_trends(figure := Figure(), found)
    level, _, steps = figure.axes
    times = level.get_lines()[0].get_xdata()
    assert (np.diff(times).max(), times[-1]) == (1, 140)
    assert [bar.get_x() for bar in steps.patches] == [0, 20, 30, 75, 80, 135]
    assert steps.get_xlim() == level.get_xlim()
    assert "not equally long" in render_report(found)


def test_users_words_stay_text_and_unacknowledged_alarms_come_first(tmp_path):
    kinds = ("alarm", "step", "note", "interlock")
    names = {kind: f"{MARKUP} 温度 {kind}" for kind in kinds}
    subjects = names | {"interlock": "valve"}
    events = [event(0, kind, subjects[kind], names[kind]) for kind in kinds]
    path = tmp_path / "report.html"
    path.write_text(render_report(digest(made_up(events))), encoding="utf-8")
    page = ParsedPage(path)
    assert "script" not in page.tags
    assert all(name in page.text for name in names.values())
    assert page.text.count(names["step"]) == 3  # in the plot, the table and the events
    order = ["1 alarm was not acknowledged", names["alarm"], "Sample time", "Trends"]
    assert all(a < b for a, b in itertools.pairwise(map(page.text.index, order)))


def test_events_of_a_batch_without_rows_are_reported():
    events = [event(0, kind, "valve", batch=2) for kind in ("step", "interlock", "alarm", "trip")]
    assert "not finished" in render_report(digest(made_up(events, status="failed")))


@pytest.mark.parametrize(
    ("seconds", "text"), [(0, "0:00:00"), (0.25, "0:00:00.25"), (3599.9999, "1:00:00")]
)
def test_durations_keep_their_milliseconds(seconds, text):
    assert duration_text(seconds) == text
