import math

import pytest

from plantloop.core.hardware import HardwareAlarm
from plantloop.core.plan import InjectedFault, ScheduledEvent, TripLimit
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.errors import NotWiredError, OwnedError, RefusedError
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.plant_server.engine.resume import ResumeState

from support.engine_bench import (
    MASTER,
    OPERATOR,
    PUMPER,
    SLAVE,
    EngineBench,
    FakeClient,
    FakeHardware,
    FakePlant,
)

SAFE = {"pump": 0, "valve": 100, "rain": 1}
PUMPING = {"pumper": {"pump": 60}}


def on_rig(*controllers, **plan):
    return EngineBench(*controllers, hardware=FakeHardware(), **plan)


def test_hardware_and_its_laws_start_from_the_safe_values_without_a_reset():
    bench = on_rig(PUMPER)
    assert bench.rig.inputs == SAFE
    assert bench.answer("pumper", pump=60).applied == {"pump": 0, "valve": 100}
    assert bench.rig.inputs["pump"] == 60  # at once, not at the next tick


def test_nothing_moves_hardware_before_its_clock_starts():
    bench = on_rig(PUMPER, start=False, changes=[ScheduledEvent(0, {"valve": 5.0})])
    with pytest.raises(RefusedError):
        bench.write("valve", 7)
    assert bench.rig.inputs == SAFE
    bench.rig.readings["level"] = 3.0
    bench.join("pumper")
    bench.wait(0)
    assert bench.rig.inputs["valve"] == 5
    assert bench.engine.collect("pumper").measurements == {"level": 3.0}


def test_a_tag_that_is_not_wired_is_bad_and_refuses_writes():
    bench = on_rig()
    with pytest.raises(NotWiredError):
        bench.write("rain", 2)
    bench.wait(1)
    assert math.isnan(bench.column("rain")[0])


def test_a_returning_controller_resumes_only_after_a_reset():
    bench = on_rig(PUMPER)
    bench.run(1, **PUMPING)
    bench.wait(3)
    with pytest.raises(RefusedError, match="'pumper' does not answer"):
        bench.reset()
    assert bench.run(5, **PUMPING)["pumper"].role == "follow"
    assert (bench.engine.state, bench.rig.inputs) == ("safe", SAFE)
    bench.reset()
    sent = bench.run(2, **PUMPING)["pumper"]
    assert (sent.restart, sent.applied["pump"]) == (True, 0)
    assert (bench.engine.state, bench.rig.inputs["pump"]) == ("running", 60)


def test_a_reset_does_not_cover_a_controller_that_returns_later():
    bench = on_rig(PUMPER)
    bench.engine.detach("pumper", bench.now)
    bench.wait(4)
    bench.operator.stop(OPERATOR)
    bench.reset()
    bench.join("pumper")
    bench.run(3, **PUMPING)
    assert bench.rig.inputs == SAFE


def test_a_lost_master_sends_the_actuators_below_it_safe():
    bench = on_rig(MASTER, SLAVE)
    both = {"master": {"target": 50}, "slave": {"valve": 7}}
    bench.run(1, **both)
    for _ in range(4):
        bench.wait(0.5)
        bench.answer("slave", valve=7)
        bench.wait(0.5)
    assert (bench.engine.state, bench.rig.inputs["valve"]) == ("safe", 100)
    bench.run(3, **both)
    assert bench.rig.inputs["valve"] == 100
    bench.reset()
    bench.run(2, **both)
    assert bench.rig.inputs["valve"] == 7


def test_between_batches_hardware_is_safe_until_a_reset():
    bench = on_rig(PUMPER, moves=2, batches=2)
    bench.run(2, **PUMPING)
    assert bench.rig.inputs == SAFE
    bench.reset()  # too early: the next batch is not yet waiting
    bench.run(1, **PUMPING)
    bench.get_ready("pumper")
    bench.wait(1000)
    assert bench.engine.reason == "waiting for a reset to start batch 2"
    bench.reset()
    bench.wait(0)
    bench.run(2, **PUMPING)
    assert bench.column("pump") == [60] * 6


def test_a_client_write_owns_an_actuator_until_it_is_no_longer_repeated():
    bench = on_rig(manual_timeout=5)
    for _ in range(3):
        bench.write("pump", 30)
        bench.wait(4.9)
        bench.engine.heartbeat(bench.now)
    with pytest.raises(OwnedError, match="the operator holds pump"):
        bench.write("pump", 99, FakeClient("another"))
    assert bench.rig.inputs["pump"] == 30
    bench.engine.heartbeat(bench.now + 0.11)
    assert bench.rig.inputs["pump"] == 0
    bench.write("pump", 99, FakeClient("another"))


def test_a_client_write_lapses_when_its_client_disconnects():
    bench = on_rig()
    bench.write("pump", 30)
    bench.engine.leases.disconnect(FakeClient("another"))
    assert bench.rig.inputs["pump"] == 30
    bench.engine.leases.disconnect(OPERATOR)
    assert bench.rig.inputs["pump"] == 0


def test_manual_on_hardware_lapses_like_any_write():
    bench = on_rig(PUMPER, manual_timeout=5)
    bench.run(1, **PUMPING)
    bench.operator.set_manual("pumper", True, OPERATOR, bench.now)
    bench.run(5, **PUMPING)
    assert bench.rig.inputs["pump"] == 60
    bench.engine.heartbeat(bench.now)
    assert bench.rig.inputs["pump"] == 0


def test_an_alarm_trips_between_samples_and_the_answer_on_its_way_is_dropped():
    bench = on_rig(PUMPER)
    sent = bench.engine.collect("pumper")
    bench.rig.raised = HardwareAlarm("module 2 is silent", lasting=True)
    bench.engine.heartbeat(bench.now)
    bench.reply("pumper", sent, pump=60)
    assert (bench.engine.state, bench.rig.inputs) == ("tripped", SAFE)
    with pytest.raises(RefusedError, match="module 2 is silent"):
        bench.reset()
    bench.rig.raised = HardwareAlarm("its watchdog has tripped", lasting=False)
    bench.reset()
    bench.run(2, **PUMPING)
    assert bench.rig.inputs["pump"] == 60


def test_samples_that_a_stall_has_passed_are_bad_and_not_made_up():
    bench = on_rig()
    bench.stall(3.5)
    bench.wait(1)
    assert [row.faults.get("level") for row in bench.rows] == [
        None,
        *[BadQuality.NOT_SAMPLED] * 2,
        None,
    ]


def test_trips_see_the_real_reading_and_safe_values_pass_a_stuck_actuator():
    faults = [
        InjectedFault("measurement", "heat", "stuck"),
        InjectedFault("actuator", "pump", "stuck"),
    ]
    changes = [ScheduledEvent(10, {}, fault=fault) for fault in faults]
    bench = on_rig(PUMPER, trips=[TripLimit("heat", above=80)], changes=changes)
    bench.run(2, **PUMPING)
    bench.rig.readings["heat"] = 90.0
    bench.wait(1)
    assert bench.engine.process.measurements["heat"] == 20
    assert (bench.engine.state, bench.rig.inputs) == ("tripped", SAFE)


def test_the_end_of_a_run_applies_the_safe_values():
    bench = on_rig(PUMPER)
    bench.run(1, **PUMPING)
    bench.engine.stop(RunOutcome("interrupted"))
    assert bench.rig.inputs == SAFE


def test_a_resumed_run_needs_a_reset_and_replays_nothing_into_hardware():
    class Watched(FakeHardware):
        def apply(self, inputs):
            assert inputs == SAFE

    rows = [{"pump": 60.0, "valve": 5.0, "rain": math.nan, "level": 4.0, "target": 30.0}] * 3
    bench = EngineBench(PUMPER, hardware=Watched(), resume_state=ResumeState(rows=rows))
    sent = bench.run(2, **PUMPING)["pumper"]
    assert (bench.engine.state, sent.sample, sent.setpoints) == ("tripped", 4, {"level": 4})


def test_a_controller_left_from_an_earlier_server_needs_a_reset():
    bench = on_rig(PUMPER, start=False)
    bench.engine.attach("pumper", PUMPER.wiring, bench.now, returning=True)
    bench.get_ready("pumper")
    bench.run(3, **PUMPING)
    assert (bench.engine.state, bench.rig.inputs) == ("tripped", SAFE)


def test_a_swap_both_ways_loses_no_sample_and_leaves_the_rig_safe():
    bench, rig = EngineBench(PUMPER), FakeHardware()
    rig.readings["level"] = 7.0
    bench.run(1, **PUMPING)
    bench.engine.request_swap("rig", rig)
    sent = bench.run(2, **PUMPING)["pumper"]
    assert (sent.restart, sent.applied["pump"], rig.inputs["pump"]) == (True, 0, 60)
    bench.engine.request_swap("model", None)
    sent = bench.run(2, **PUMPING)["pumper"]
    assert (sent.restart, sent.applied["pump"], rig.inputs) == (True, 60, SAFE)
    assert bench.column("level") == [1, 1, 7, 7, 1]
    assert len(bench.plant.acted) == 3


def test_a_twin_runs_on_the_same_inputs():
    bench = on_rig(PUMPER, twin=True)
    bench.rig.readings["level"] = 1.5
    bench.run(2, **PUMPING)
    assert bench.plant.acted == bench.rig.acted
    assert (bench.column("level_predicted"), bench.column("level_residual")) == ([1, 1], [0, 0.5])


def test_a_twin_that_fails_does_not_stop_the_rig():
    class Broken(FakePlant):
        def advance(self, seconds):
            raise ZeroDivisionError

    bench = on_rig(PUMPER, twin=True, plant=Broken())
    bench.run(3, **PUMPING)
    assert (bench.engine.state, len(bench.happened("twin_failed"))) == ("running", 1)
    assert math.isnan(bench.column("level_predicted")[-1])


def test_hardware_keeps_its_own_time():
    with pytest.raises(RefusedError):
        on_rig().operator.set_paused(True, OPERATOR, 100)
    with pytest.raises(RefusedError):
        on_rig().operator.set_speed(2, OPERATOR, 100)
