"""Unconfirmed outputs, rounding, trips between samples, and the values restored by a reset."""

import math

import pytest

from plantloop.core.hardware import CONFIRMED, HardwareAlarm, OutputStatus
from plantloop.core.plan import ScheduledEvent, TripLimit
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.errors import RefusedError

from support.engine_bench import OPERATOR, PUMPER, EngineBench, FakeHardware

PUMPING = {"pumper": {"pump": 60}}
SILENT = OutputStatus("unconfirmed", "module 2 is silent")


def on_rig(*controllers, **plan):
    return EngineBench(*controllers, hardware=FakeHardware(), **plan)


def subjects(bench, kind):
    return [event.subject for event in bench.happened(kind)]


def test_the_record_the_law_and_the_twin_get_the_rounded_value():
    bench = on_rig(PUMPER, twin=True)
    bench.rig.step = 25
    sent = bench.run(2, **PUMPING)["pumper"]
    assert sent.applied["pump"] == 50
    assert bench.column("pump") == [50, 50]
    assert [inputs["pump"] for inputs in bench.plant.acted] == [50, 50]


def test_unconfirmed_outputs_refuse_a_reset_and_are_recorded_once():
    bench = on_rig(PUMPER)
    bench.rig.status = SILENT
    bench.operator.stop(OPERATOR)
    with pytest.raises(RefusedError, match="may not be safe; check it now: module 2 is silent"):
        bench.reset()
    bench.engine.heartbeat(bench.now)
    assert not bench.happened("unconfirmed"), "the driver is still trying"
    bench.rig.raised = HardwareAlarm("module 2 is silent", lasting=True)
    for _ in range(2):
        bench.engine.heartbeat(bench.now)
    bench.rig.status, bench.rig.raised = CONFIRMED, None
    bench.engine.heartbeat(bench.now)
    assert subjects(bench, "unconfirmed") == subjects(bench, "confirmed") == ["rig"]
    bench.reset()
    assert bench.engine.state == "running"


def test_a_trip_is_not_reset_before_its_safe_values_are_read_back():
    bench = on_rig(PUMPER)
    bench.operator.stop(OPERATOR)
    bench.rig.status = OutputStatus("pending")
    assert "ready" not in bench.engine.reason
    with pytest.raises(RefusedError, match="not yet confirmed"):
        bench.reset()


def test_a_rig_stays_unconfirmed_after_the_swap_away_from_it():
    bench = on_rig(PUMPER)
    outputs = bench.engine.outputs
    bench.engine.request_swap("model", None)
    bench.run(1, **PUMPING)
    assert outputs.status.state == "pending"
    outputs.report_left("rig", SILENT)
    bench.run(2, **PUMPING)
    assert (bench.engine.state, outputs.status) == ("running", SILENT)
    bench.operator.stop(OPERATOR)
    with pytest.raises(RefusedError, match="module 2 is silent"):
        bench.reset()
    outputs.report_left("rig", CONFIRMED)
    bench.reset()
    assert bench.engine.state == "running"


@pytest.mark.parametrize(("extremes", "words"), [((20, 95), "above"), ((-5, 20), "below")])
def test_a_reading_between_two_checks_trips_before_the_next_sample(extremes, words):
    bench = on_rig(PUMPER, trips=[TripLimit("heat", above=80, below=0)])
    bench.answer("pumper", pump=60)
    bench.rig.extremes = {"heat": extremes}
    bench.engine.heartbeat(bench.now)
    assert (bench.engine.process.sample, bench.rig.inputs["pump"]) == (0, 0)
    assert words in bench.happened("trip")[0].message


@pytest.mark.parametrize("reading", [90.0, BadQuality.SENSOR_FAILURE])
def test_a_reset_is_judged_by_the_newest_reading_and_not_by_the_last_sample(reading):
    bench = on_rig(trips=[TripLimit("heat", above=80)])
    bench.operator.stop(OPERATOR)
    bench.rig.readings["heat"] = reading
    bench.engine.heartbeat(bench.now)
    with pytest.raises(RefusedError):
        bench.reset()
    bench.wait(5)
    bench.rig.readings["heat"] = 20.0
    bench.engine.heartbeat(bench.now)
    bench.reset()
    bench.wait(1)
    assert bench.engine.state == "running"


@pytest.mark.parametrize("make", [EngineBench, on_rig], ids=["model", "rig"])
def test_a_reset_restores_what_events_had_set_before_the_law_resumes(make):
    changes = [ScheduledEvent(0, {"valve": 30.0}), ScheduledEvent(30, {"valve": 45.0})]
    bench = make(PUMPER, changes=changes)
    plant = bench.rig or bench.plant
    for expected in (30, 45):  # the second event falls due while the plant is tripped
        bench.operator.stop(OPERATOR)
        bench.run(2, **PUMPING)
        assert plant.inputs["valve"] == 100
        bench.reset()
        assert (plant.inputs["valve"], plant.inputs["pump"]) == (expected, 0)
    assert not bench.happened("stays_safe")


def test_a_reset_names_what_stays_safe_and_does_not_undo_an_operators_write():
    bench = on_rig(PUMPER, changes=[ScheduledEvent(0, {"valve": 30.0})])
    bench.write("valve", 70)
    bench.operator.set_manual("pumper", True, OPERATOR, bench.now)
    bench.operator.stop(OPERATOR)
    bench.reset()
    assert bench.rig.inputs["valve"] == 100
    assert subjects(bench, "stays_safe") == bench.engine.staying_safe == ["pump", "valve"]


def test_a_swap_to_the_rig_does_not_leave_the_stirrer_off_under_the_heater():
    bench, rig = EngineBench(PUMPER, changes=[ScheduledEvent(0, {"valve": 30.0})]), FakeHardware()
    bench.engine.request_swap("rig", rig)
    bench.run(1, **PUMPING)
    assert (rig.inputs["valve"], rig.inputs["pump"]) == (30, 0)


def test_a_swap_to_a_rig_that_is_too_hot_switches_nothing_on():
    class Hot(FakeHardware):
        def apply(self, inputs):
            assert inputs["valve"] == 100

    bench = EngineBench(
        changes=[ScheduledEvent(0, {"valve": 30.0})], trips=[TripLimit("heat", above=80)]
    )
    rig = Hot()
    rig.readings["heat"] = math.nextafter(80, 90)
    bench.engine.request_swap("rig", rig)
    bench.wait(1)
    assert (bench.engine.state, bench.engine.error) == ("tripped", None)


@pytest.mark.parametrize(
    ("make", "seconds", "state"),
    [(on_rig, 3600, "tripped"), (on_rig, 1, "running"), (EngineBench, 3600, "running")],
)
def test_a_long_suspend_trips_hardware(make, seconds, state):
    bench = make(PUMPER)
    bench.engine.take_suspend(seconds)
    assert bench.engine.state == state
