"""The page's rules for alarms and interlocks, and the limits on its trends."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from plantloop.dashboard import formatting, rules
from plantloop.dashboard.charts import scale
from plantloop.dashboard.lease_renewal import LeaseRenewal
from plantloop.dashboard.limit_lines import mark_lines
from plantloop.dashboard.snapshot import (
    AlarmStatus,
    AnalogItem,
    ControllerStatus,
    ItemReading,
    PlantLayout,
    PlantSnapshot,
    TrendLimit,
    parse_events,
    parse_limits,
)

LEVEL = AnalogItem("m", "measurement", "level", "m", 0, 120)
HEATER = AnalogItem("a", "actuator", "heater", "W", 0, 500)
NEW = AlarmStatus("new", "low", active=True, acknowledged=False)
GONE = AlarmStatus("gone", "high", active=False, acknowledged=False)
KNOWN = AlarmStatus("known", "high", active=True, acknowledged=True)
NORMAL = AlarmStatus("normal", "high", active=False, acknowledged=True)


def plant(*alarms, **status):
    return PlantSnapshot(
        PlantLayout((HEATER,)),
        readings={"a": ItemReading(0)},
        alarms=alarms,
        **{"state": "running", "scenario": "rig"} | status,
    )


def test_alarms_are_listed_high_before_low_and_then_unacknowledged_first():
    snapshot = plant(NEW, NORMAL, KNOWN, GONE)
    assert [each for each in rules.ranked_alarms(snapshot) if each.is_listed] == [GONE, KNOWN, NEW]
    assert rules.alarm_count(snapshot) == "3 alarms, 2 unacknowledged"


@pytest.mark.parametrize(
    ("snapshot", "stale", "title"),
    [
        (PlantSnapshot(), True, "plantloop"),
        (plant(NORMAL), False, "rig · plantloop"),
        (plant(KNOWN), False, "■ 1 active alarm · rig · plantloop"),
        (plant(KNOWN, NEW), False, "▲ 1 UNACKNOWLEDGED ALARM · rig · plantloop"),
        (plant(NEW, GONE), True, "STALE · ■ 2 UNACKNOWLEDGED ALARMS · rig · plantloop"),
        (plant(state="tripped"), False, "■ TRIPPED · rig · plantloop"),
    ],
)
def test_the_title_begins_with_what_is_urgent(snapshot, stale, title):
    assert rules.title(snapshot, stale) == title


@pytest.mark.parametrize("alarm", [NEW, GONE, KNOWN, NORMAL])
def test_nothing_abnormal_is_said_only_without_a_listed_alarm(alarm):
    banners = rules.headlines(plant(alarm), False, None, 4)
    assert [each.text for each in banners] == (["Nothing abnormal"] if alarm is NORMAL else [])


def test_an_interlocked_actuator_takes_no_value_and_its_lease_ends_on_the_safe_value():
    free, held = plant(source="rig"), plant(source="rig", interlocked=("heater",))
    assert [rules.entry_problem(each, HEATER) for each in (free, held)] == [None, "interlocked"]
    assert rules.command_of(held, HEATER) == ("warning", "interlocked")
    leases = LeaseRenewal()
    leases.add(HEATER, 300, SimpleNamespace(seen_at=5), free, 0)
    written = [[lease.value for _, lease in leases.due(each, 5)] for each in (held, held, free)]
    assert written == [[0], [], []]


def test_an_interlock_is_a_warning_that_needs_no_reset_and_hides_no_loss():
    held = plant(source="rig", interlocked=("heater",), reason="no flow")
    assert (rules.abnormal(held), rules.may_reset(held)) == ([("warning", "No flow")], False)
    lost = replace(held, controllers=(ControllerStatus("master", "lost"),), reason="it is lost")
    assert rules.abnormal(lost) == [("alarm", "It is lost"), ("warning", "Interlocked: heater")]
    assert rules.may_reset(lost)


def test_chatter_leaves_one_event_which_tells_when_the_alarm_was_raised():
    fields = {"batch": 1, "level": "error", "kind": "alarm", "subject": "hot", "message": ""}
    events = parse_events([json.dumps(fields | {"time": time}) for time in range(62)])
    assert len(events) == 1
    assert formatting.raised_text(plant(events=events), "hot") == "raised at 0:01:01"
    assert formatting.raised_text(plant(events=events, batch=2), "hot").endswith("in batch 1")
    assert formatting.raised_text(plant(events=events), "dry") == ""


def limit(value, kind="trip", tag="level"):
    return TrendLimit(tag, value, "above", kind, "{a}")


def test_limits_are_those_of_measurements_and_malformed_ones_are_skipped():
    good = [limit(9), limit(5, tag="other")]
    entries = [json.dumps(each._asdict()) for each in (*good, limit(float("nan")), limit("x"))]
    layout = PlantLayout(limits=parse_limits([*entries, "[]", "{", "{}"]))
    assert layout.limits_of(LEVEL) == good[:1]
    assert layout.limits_of(LEVEL._replace(kind="setpoint")) == []


@given(st.floats(0, 100), st.floats(1, 20), st.lists(st.floats(-1e300, 1e300) | st.floats(0, 120)))
def test_no_limit_flattens_a_trend(low, span, values):
    bottom, top, _ = scale([low, low + span], LEVEL, [limit(value) for value in values])
    assert bottom - 1e-6 <= low < low + span <= top + 1e-6
    assert span > 0.25 * (top - bottom)


def test_a_near_limit_is_a_line_and_a_far_one_an_arrow():
    limits = [limit(95), limit(-5), limit(62, "alarm"), limit(61.5, "alarm")]
    low, high, _ = scale([50, 60], LEVEL, limits)
    marks = mark_lines(limits, low, high)
    assert [each["yAxis"] for each in marks if each["lineStyle"]["width"]] == [61.5, 62]
    labels = {each["label"].get("formatter"): each["yAxis"] for each in marks}
    assert labels == {
        "alarm 61.5, 62": 62,
        "off scale ↓ trip -5": low,
        "off scale ↑ trip 95": high,
        None: 62,
    }
