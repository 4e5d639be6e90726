"""Injected faults, through whole scenarios."""

import numpy as np
import pytest

from plantloop import RunError, ScenarioError, simulate

from support.commands import assert_same_samples
from support.scenarios import shipped

TOP = {"measurement": "top_temperature"}
DUTY = {"actuator": "reboiler_duty"}
REBOILER = {"controller": "reboiler"}


def run(fault, seed=0, **tables):
    scenario = shipped(plant={"model": "rd_column", "noise": False, "seed": seed}, **tables)
    scenario["events"].append({"at": 100, "fault": fault})
    return simulate(scenario)


def sensor_error(result):
    return result["top_temperature"] - result["top_temperature_true"]


@pytest.mark.parametrize(
    ("fault", "errors"),
    [
        ({"kind": "bias", "size": 2, "duration": 30}, [0, 2, 2, 2, 0]),
        ({"kind": "drift", "size": -0.1, "duration": 30}, [0, 0, -1, -2, 0]),
        ({"kind": "spike", "size": 9}, [0, 9, 0, 0, 0]),
        ({"kind": "dropout", "duration": 20}, [0, np.nan, np.nan, 0, 0]),
    ],
)
def test_a_sensor_fault_begins_and_ends_on_time(fault, errors):
    result = run(TOP | fault)
    np.testing.assert_allclose(sensor_error(result)[9:14], errors, atol=1e-9)
    assert [each.kind for each in result.events if "fault" in each.kind] == ["fault", "fault_ended"]


def test_a_stuck_sensor_keeps_its_reading():
    result = run(TOP | {"kind": "stuck"})
    assert set(result["top_temperature"][10:]) == {result["top_temperature_true"][10]}
    assert sensor_error(result)[-1] != 0


def test_random_faults_are_seeded():
    fault = TOP | {"kind": "spike", "size": 1, "probability": 0.3}
    first, again, other = (sensor_error(run(fault, seed))[10:] > 0.5 for seed in (1, 1, 2))
    assert first.mean() == pytest.approx(0.3, abs=0.1)
    assert (first == again).all()
    assert (first != other).any()


def test_on_a_model_a_trip_acts_on_the_faulty_sensor():
    assert (
        run({"measurement": "reboiler_temperature", "kind": "bias", "size": 30}).status == "tripped"
    )


def test_a_stuck_actuator_stays_where_it_was_until_the_fault_ends():
    result = run(DUTY | {"kind": "stuck", "duration": 200})
    command, position = result["reboiler_duty"], result["reboiler_duty_true"]
    assert set(position[10:30]) == {command[9]}
    assert command[29] != command[9]
    np.testing.assert_array_equal(position[30:], command[30:])


def test_a_delayed_actuator_follows_late():
    result = run(DUTY | {"kind": "delay", "size": 30})
    command, position = result["reboiler_duty"], result["reboiler_duty_true"]
    np.testing.assert_array_equal(position[10:], [command[9]] * 3 + list(command[10:-3]))
    assert (
        result["reboiler_temperature"][20] != simulate(shipped())["reboiler_temperature_true"][20]
    )


def test_an_actuator_with_a_dead_band_ignores_small_changes():
    result = run(DUTY | {"kind": "dead_band", "size": 2})
    steps = abs(np.diff(result["reboiler_duty_true"][9:]))
    assert steps[steps > 0].min() > 2
    assert abs(result["reboiler_duty"] - result["reboiler_duty_true"]).max() <= 2


@pytest.mark.parametrize(
    "fault", [{"kind": "cut"}, {"kind": "freeze"}, {"kind": "delay", "size": 10}]
)
def test_a_silenced_controller_is_lost_and_comes_back(fault):
    duty = run(REBOILER | fault | {"duration": 60})["reboiler_duty"]
    assert list(duty[10:17]) == [duty[9]] * 3 + [0, 0, 0, 280]


def test_a_short_delay_changes_nothing():
    assert_same_samples(
        run(REBOILER | {"kind": "delay", "size": 9}),
        simulate(shipped(), overrides={"plant.noise": False}),
    )


def test_a_lossy_link_holds_the_value_on_some_samples():
    result = run(REBOILER | {"kind": "loss", "probability": 0.2}, safety={"watchdog_samples": 9})
    assert (np.diff(result["reboiler_duty"][10:]) == 0).mean() == pytest.approx(0.2, abs=0.08)


def test_a_killed_controller_is_restarted_if_the_scenario_allows():
    result = run(REBOILER | {"kind": "kill"})
    assert [each.sample for each in result.events if each.kind == "attached"] == [0, 0, 10]
    assert result["reboiler_duty"].min() >= 280
    with pytest.raises(RunError, match="'reboiler' is lost"):
        run(REBOILER | {"kind": "kill"}, safety={"restarts": 0})


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "bias"}, "fault: needs exactly one of"),
        (TOP | DUTY | {"kind": "stuck"}, "fault: needs exactly one of"),
        (TOP | {"kind": "bais"}, "fault.kind: no such fault .* did you mean 'bias'"),
        (TOP | {"kind": "bias"}, "fault.size: is missing"),
        (TOP | {"kind": "stuck", "size": 1}, "fault.size: does not apply"),
        (DUTY | {"kind": "delay", "size": -1}, "fault.size: must be greater than 0"),
        (DUTY | {"kind": "delay", "size": 1e12}, "fault.size: the limit is"),
        ({"controller": "reboil", "kind": "kill"}, "did you mean 'reboiler'"),
        ({"actuator": "top_temperature", "kind": "stuck"}, "there is no actuator"),
        ({"rig": "silence"}, 'needs rig.port = "virtual"'),
    ],
)
def test_a_wrong_fault_is_refused(fault, words):
    with pytest.raises(ScenarioError, match=words):
        run(fault)
