"""The dashboard's rules: abnormal states, permitted commands and manual leases."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import pytest

from plantloop.dashboard import formatting, rules
from plantloop.dashboard.lease_renewal import LeaseRenewal
from plantloop.dashboard.snapshot import (
    AnalogItem,
    ControllerStatus,
    ItemReading,
    PlantLayout,
    PlantSnapshot,
    parse_events,
)

LEVEL = AnalogItem("m", "measurement", "level", "degC", 0, 120)
TARGET = AnalogItem("s", "setpoint", "level", "degC", 0, 120)
HEATER = AnalogItem("a", "actuator", "heater", "W", 0, 500)
SILENT = ItemReading(fault="BadNoCommunication")
READY = "ready for a reset; at the trip somebody stopped the plant"


def plant(role="active", level=None, heater=300.0, **status):
    return PlantSnapshot(
        PlantLayout((LEVEL, TARGET, HEATER), ("loop",)),
        readings={"m": level or ItemReading(60), "s": ItemReading(60), "a": ItemReading(heater)},
        controllers=(ControllerStatus("loop", role, ("heater",)),),
        **{"state": "running", "outputs": "confirmed"} | status,
    )


def test_a_healthy_plant_gets_no_colour():
    well = plant()
    banners = [
        rules.state(well),
        rules.role(well, well.controllers[0]),
        rules.quality(well, LEVEL),
        rules.command_of(well, HEATER),
        *rules.headlines(well, False, "", 4),
    ]
    assert {banner.tone for banner in banners} == {"normal"}
    assert rules.abnormal(plant(level=ItemReading(fault="BadNotConnected"))) == []


@pytest.mark.parametrize(
    ("snapshot", "tone", "words"),
    [
        (plant(state="tripped", reason="level is 130"), "alarm", "Tripped: level is 130"),
        (plant("lost", state="safe", reason="'loop' is lost"), "alarm", "safe values: 'loop'"),
        (plant(reason="controller 'master' is lost"), "alarm", "Controller 'master' is lost"),
        (
            plant(level=ItemReading(fault="BadSensorFailure")),
            "alarm",
            "level is Bad: sensor failure",
        ),
        (plant(level=ItemReading(fault="UncertainSubNormal")), "alarm", "UncertainSubNormal"),
        (plant(level=ItemReading(121)), "warning", "level is above range"),
        (plant("absent"), "warning", "'loop' is not connected"),
        (plant(swap="the port is busy"), "warning", "the port is busy"),
        (plant(record="the disk is full"), "alarm", "the disk is full"),
        (plant("manual"), "notice", "'loop' is in manual"),
        (plant(paused=True), "notice", "paused"),
        (plant("absent", state="waiting", reason="waiting for loop"), "notice", "Waiting for loop"),
        (plant(state="finished", reason="it diverged"), "warning", "finished: it diverged"),
    ],
)
def test_each_abnormality_is_said_in_words(snapshot, tone, words):
    (banner,) = rules.abnormal(snapshot)
    assert banner.tone == tone
    assert words in banner.text


def test_the_most_severe_banners_come_first_and_the_rest_are_counted():
    snapshot = plant("manual", ItemReading(fault="BadNoData"), paused=True, swap="it failed")
    banners = rules.headlines(snapshot, False, "", 3)
    assert [banner.tone for banner in banners] == ["alarm", "warning", "notice"]
    assert banners[-1].text == "and 2 more"


def test_a_disconnected_plant_is_never_shown_as_normal():
    (banner,) = rules.headlines(plant(), True, "", 4)
    assert (banner.tone, banner.text[:5]) == ("alarm", "STALE")
    assert not rules.is_stale(10, 10 + 2 * rules.POLL_SECONDS)
    assert rules.is_stale(10, 12 - rules.FRAME_SECONDS)


def test_a_command_is_dropped_if_stale_or_late_or_overtaken_by_a_stop():
    assert rules.command_problem(False, seen_at=10, stopped_at=9, now=11) is None
    assert "no contact" in rules.command_problem(True, seen_at=10, stopped_at=9, now=11)
    assert "delayed" in rules.command_problem(False, seen_at=10, stopped_at=9, now=14)
    assert "a stop came first" in rules.command_problem(False, seen_at=10, stopped_at=10.5, now=11)


def test_only_what_the_plant_could_accept_is_offered():
    assert (
        rules.entry_problem(plant(), TARGET) is rules.entry_problem(plant("manual"), HEATER) is None
    )
    assert rules.entry_problem(plant(), HEATER) == "only in manual"
    assert rules.entry_problem(plant("manual", state="tripped"), HEATER) == "reset first"
    assert rules.entry_problem(plant(state="tripped"), TARGET) is None
    assert rules.entry_problem(plant("manual", state="waiting", source="rig"), HEATER)
    assert rules.has_own_clock(plant())
    assert not rules.has_own_clock(plant(source="rig"))
    assert not rules.has_own_clock(plant(speed=0))
    assert not rules.may_reset(plant(state="safe", reason="lost"))
    assert rules.may_reset(plant(state="safe", reason="lost", source="rig"))
    assert rules.swap_target(plant(sources=("model", "rig"))) == "rig"
    assert rules.swap_target(plant(sources=("model", "rig"), swap="busy")) == ""


def test_the_owner_is_the_one_in_charge_whatever_the_order():
    roles = ("standby", "absent", "manual")
    snapshot = replace(
        plant(), controllers=tuple(ControllerStatus(r, r, ("heater",)) for r in roles)
    )
    assert snapshot.owner(HEATER).name == "manual"


@pytest.mark.parametrize(
    ("snapshot", "is_confirmed"),
    [
        (plant(state="tripped", reason=READY), True),
        (plant(state="tripped", reason=READY, source="rig"), True),
        (plant(), False),
        (plant(state="tripped", reason="level is 130 degC, above its limit", source="rig"), True),
        (plant(level=SILENT, state="tripped", reason="level is Bad", source="rig"), True),
        (plant(state="tripped", reason=READY, source="rig", outputs="unconfirmed"), False),
        (plant(state="tripped", reason=READY, source="rig", outputs="pending"), False),
        (plant(state="tripped", reason=READY, source="rig", outputs="unknown"), False),
        (plant(state="tripped", reason=READY, outputs="unconfirmed"), False),  # a rig left behind
    ],
)
def test_a_stop_is_confirmed_only_by_a_tripped_plant_whose_outputs_are_confirmed(
    snapshot, is_confirmed
):
    banner = rules.after_stop(snapshot)
    assert (banner.tone == "normal") == ("NOT" not in banner.text) == is_confirmed
    assert "fault" not in banner.text


def test_unconfirmed_outputs_are_the_first_headline_whatever_the_state():
    for state in ("running", "tripped"):
        doubt = plant(state=state, source="rig", outputs="unconfirmed", outputs_reason="no reply")
        assert rules.abnormal(doubt)[0] == ("alarm", "Outputs NOT confirmed: no reply")
        assert rules.command_of(doubt, HEATER) == ("alarm", "NOT confirmed")


def held():
    leases, page = LeaseRenewal(), SimpleNamespace(seen_at=0.0)
    leases.add(HEATER, 300.0, page, plant("manual", source="rig"), 0)
    return leases, page


def test_a_manual_value_is_repeated_only_while_its_page_answers():
    (leases, page), rig = held(), plant("manual", source="rig")
    assert leases.due(rig, 1) == []
    assert [lease.value for _, lease in leases.due(rig, 2.5)] == [300]
    assert leases.due(rig, 10) == []
    assert "safe value in 20 s" in leases.banner(HEATER, object(), rig, 10).text
    page.seen_at = 11
    assert leases.due(rig, 11)


@pytest.mark.parametrize(
    ("meanwhile", "at"),
    [
        (plant("manual", source="rig", state="tripped"), 2.5),
        (plant("manual", source="rig", state="waiting"), 2.5),
        (plant("manual", source="rig", heater=0.0), 2.5),
        (plant("active", source="rig"), 2.5),
        (plant("manual"), 2.5),
        (plant("manual", source="rig"), 29),
    ],
    ids=["trip", "batch end", "lapse", "automatic", "swap", "about to lapse"],
)
def test_a_lease_that_has_ended_never_switches_the_heater_on_again(meanwhile, at):
    leases, page = held()
    page.seen_at = at
    assert leases.due(meanwhile, at) == []
    assert leases.due(plant("manual", source="rig"), 2.5) == []


def test_nothing_is_held_on_a_model_or_for_a_set_point():
    leases, page = LeaseRenewal(), SimpleNamespace(seen_at=2.0)
    leases.add(HEATER, 300.0, page, plant("manual"), 0)
    leases.add(TARGET, 60, page, plant("manual", source="rig"), 0)
    assert leases.due(plant("manual"), 2.5) == leases.due(plant("manual", source="rig"), 2.5) == []


@pytest.mark.parametrize(
    ("typed", "value"),
    [(" 78.5 ", 78.5), ("78,5", 78.5), ("0,125", 0.125), ("\N{MINUS SIGN}2e-3", -0.002), ("5.", 5)],
)
def test_numbers_are_read_as_people_type_them(typed, value):
    assert formatting.parse_number(typed) == value


@pytest.mark.parametrize(
    "typed", ["", "nan", "inf", "1e999", "1_0", "1,500", "1.2.3", "80 W", "٣", "9" * 100]
)
def test_what_is_not_plainly_one_number_is_refused(typed):
    with pytest.raises(ValueError, match=r"number|may mean"):
        formatting.parse_number(typed)


@pytest.mark.parametrize(
    ("value", "low", "high", "text"),
    [
        (63.7, 0, 120, "63.70"),
        (-1e-9, 0, 120, "0.00"),
        (0.0062, 0, 0.02, "0.006200"),
        (350.123456, -math.inf, math.inf, "350.12"),
        (101355.2, 0, math.inf, "101355"),
        (2e-9, 0, 1e-8, "2.000e-09"),
        (1e200, 0, 120, "1.000e+200"),
        (math.nan, 0, 120, formatting.NO_VALUE),
    ],
)
def test_values_get_the_digits_that_their_range_deserves(value, low, high, text):
    assert formatting.value_text(value, LEVEL._replace(low=low, high=high)) == text


def test_neither_damaged_nor_recurring_events_hide_the_others():
    kinds = ("write", "skipped", "write", "skipped")
    common = {"batch": 1, "level": "info", "subject": "loop", "message": ""}
    entries = [json.dumps(common | {"kind": kind, "time": at}) for at, kind in enumerate(kinds)]
    assert [event.time for event in parse_events(["", "[]", "{}", *entries])] == [0, 2, 3]


def test_a_missed_deadline_is_abnormal_for_a_while():
    missed = replace(plant(), controllers=(ControllerStatus("loop", "active", (), 1),))
    lately = rules.with_lateness(missed, plant(), 100)
    assert "missed a deadline" in rules.abnormal(rules.with_lateness(missed, lately, 105))[0].text
    assert rules.abnormal(rules.with_lateness(missed, lately, 111)) == []
