import math
from dataclasses import replace

import pytest

from plantloop import Wiring
from plantloop.core.plan import ControllerPlan, ScheduledEvent
from plantloop.core.setpoint_profile import SetpointProfile
from plantloop.plant_server.engine.errors import OutOfRangeError, OwnedError

from support.engine_bench import MASTER, PUMPER, SETPOINTS, SIGNALS, SLAVE, EngineBench

RAMP = {"level": SetpointProfile([(10, 2), (30, 4)]), "target": 30.0}


def test_a_profile_is_joined_by_lines_and_level_at_its_ends():
    bench = EngineBench(setpoints=RAMP)
    bench.wait(5)
    assert bench.column("level_setpoint") == [2, 2, 3, 4, 4]


def test_two_points_at_one_time_make_a_step():
    profile = SetpointProfile([(0, 1), (0.3, 1), (0.3, 5)])
    assert [profile.at(time) for time in (0.29, 0.1 + 0.1 + 0.1 - 1e-12, 0.31)] == [1, 5, 5]


def test_a_law_gets_a_profile_once():
    bench = EngineBench(PUMPER, setpoints=RAMP)
    assert bench.answer("pumper", pump=1).profiles == {"level": ((10, 2), (30, 4))}
    bench.wait(1)
    assert bench.answer("pumper", pump=1).profiles == {}


def test_a_write_overrides_the_scenario_until_the_next_event_or_batch():
    bench = EngineBench(
        setpoints=RAMP, changes=[ScheduledEvent(25, {"level": 5.0})], moves=4, batches=2
    )
    bench.wait(1)
    bench.write("level", 9)
    bench.wait(20)
    assert bench.column("level_setpoint") == [2, 9, 9, 5, 5, 2, 2, 3, 5, 5]


def test_a_row_keeps_the_set_point_that_the_law_saw():
    bench = EngineBench(PUMPER)
    bench.write("level", 9)
    assert bench.answer("pumper", pump=1).setpoints == {"level": 2}
    bench.wait(2)
    assert bench.column("level_setpoint") == [2, 9]


def test_a_delayed_measurement_is_recorded_beside_an_equally_delayed_set_point():
    signals = (replace(SIGNALS[0], delay=20), *SIGNALS[1:], *SETPOINTS)
    bench = EngineBench(signals=signals, setpoints=RAMP, moves=5, batches=2)
    bench.wait(20)
    assert bench.column("level_setpoint") == [2, 2, 2, 2, 3, 4] * 2


def test_a_clients_write_to_a_free_actuator_persists_on_a_model():
    bench = EngineBench(PUMPER)
    bench.write("valve", 12)
    bench.wait(100)
    assert set(bench.column("valve")) == {12}


@pytest.mark.parametrize("value", [-0.001, 100.001, math.nan, math.inf])
def test_a_write_out_of_range_changes_nothing(value):
    bench = EngineBench()
    with pytest.raises(OutOfRangeError):
        bench.write("pump", value)
    assert bench.plant.inputs["pump"] == 40


@pytest.mark.parametrize("tag", ["target", "valve"])
def test_an_owned_tag_refuses_other_writers(tag):
    with pytest.raises(OwnedError):
        EngineBench(MASTER, SLAVE).write(tag, 1)


def test_the_slave_runs_after_its_master_in_the_same_sample():
    bench = EngineBench(SLAVE, MASTER)
    assert not bench.engine.has_message("slave")
    bench.answer("master", target=55)
    assert bench.answer("slave", valve=1).setpoints == {"target": 55}


def test_at_half_the_period_the_slave_runs_on_the_held_set_point():
    bench = EngineBench(SLAVE, MASTER)
    bench.wait(0.49)
    assert not bench.engine.has_message("slave")
    bench.wait(0.01)
    assert bench.answer("slave", valve=1).setpoints == {"target": 30}
    bench.answer("master", target=55)
    bench.wait(0.5)
    assert bench.engine.counts["master"].missed_deadlines == 1
    assert bench.column("target_setpoint") == [30]


def test_the_slave_of_a_lost_master_goes_on_without_waiting():
    bench = EngineBench(SLAVE, MASTER)
    bench.answer("master", target=55)
    for _ in range(5):
        bench.wait(0.5)
        bench.answer("slave", valve=7)
        bench.wait(0.5)
    assert bench.answer("slave", valve=7).setpoints == {"target": 55}
    assert set(bench.column("valve")) == {7}
    assert "target is held" in bench.happened("lost")[0].message


def test_a_law_publishes_a_profile_before_the_batch():
    planner = ControllerPlan("planner", Wiring(plans=["target"]))
    bench = EngineBench(planner, SLAVE, start=False)
    bench.join("planner", target=((0, 40), (20, 200)))
    bench.join("slave")
    bench.wait(0)
    assert bench.answer("slave", valve=1).profiles == {"target": ((0, 40), (20, 90))}
    bench.wait(3)
    assert bench.column("target_setpoint") == [40, 65, 90]
