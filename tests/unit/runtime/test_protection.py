"""Computed values, trips, runaway guards, interlocks, alarms and events on a condition."""

from dataclasses import replace

import numpy as np
import pytest

from plantloop import Law, Wiring, simulate

from support.protection import PI, StirredBath, bath, dropout, events_of, run_bath, supply, times_of

RUNAWAY = {"measurement": "temperature", "actuator": "heater", "within": 30, "change": 1}
NO_COOLANT = {"when": "coolant_flow < 0.5", "actuators": ["heater"]}


def falls_out(at):
    return [{"at": at, "disturbances": {"probe_out": 1}}]


def test_computed_measurements_follow_each_other_in_any_order_of_the_file():
    result = run_bath(
        50,
        computed={
            "twice": {"expression": "2 * error + time", "unit": "K"},
            "error": {"expression": "temperature_setpoint - temperature"},
        },
        events=[{"at": 20, "setpoints": {"temperature": 30}}],
    )
    error = result["temperature_setpoint"] - result["temperature"]
    assert np.array_equal(result["twice"], 2 * error + result["time"])
    assert result.units["twice"] == "K"


def test_a_filter_is_a_first_order_lag_that_waits_out_a_bad_stretch():
    result = run_bath(
        40,
        computed={"smooth": {"expression": "coolant_flow", "filter": 5}},
        events=[*supply((10, 2)), dropout(20, 3, "coolant_flow")],
    )
    steps = np.r_[np.zeros(10), np.arange(1, 11), [np.nan] * 3, np.arange(11, 29)]
    np.testing.assert_allclose(result["smooth"], 2 - np.exp(-steps / 5), rtol=1e-12)
    assert result.units["smooth"] == "l/min"


def test_a_law_and_a_trip_wait_for_the_window_of_a_computed_measurement():
    result = run_bath(
        computed={"mean_t": {"expression": "mean(temperature, 10)"}},
        controllers=[PI | {"measurement": "mean_t", "setpoint": "temperature"}],
        safety={"trips": [{"measurement": "mean_t", "above": 90}]},
    )
    assert result.status == "completed"
    assert np.isnan(result["mean_t"]).tolist() == [True] * 10 + [False] * 591
    assert result["temperature"][-1] == pytest.approx(50, abs=0.5)
    assert [event for event in result.events if event.level != "info"] == []


@pytest.mark.parametrize(
    "form", [{"when": "coolant_flow < 0.5"}, {"measurement": "coolant_flow", "below": 0.5}]
)
def test_a_trip_comes_once_its_condition_has_lasted_for_the_delay(form):
    result = run_bath(
        60, safety={"trips": [form | {"delay": 5}]}, events=supply((10, 0), (15, 1), (30, 0.25))
    )
    assert times_of(result, "trip") == [35]
    assert result.reason == "coolant_flow < 0.5 (coolant_flow is 0.25), for 5 s"
    assert result["heater"][34] > 0
    assert not result["heater"][35:].any()


def test_a_bad_condition_trips_like_a_bad_sensor_and_does_not_restart_a_delay():
    safety = {"trips": [{"name": "dry", "when": "coolant_flow < 0.5", "delay": 10}]}
    blind = run_bath(
        40, safety=safety, events=[dropout(5, 2, "coolant_flow"), dropout(20, 9, "coolant_flow")]
    )
    assert times_of(blind, "trip") == [22]
    assert (
        blind.reason
        == "dry: cannot tell whether coolant_flow < 0.5 (coolant_flow is Bad), for 3 samples"
    )
    loose = [dropout(at, 1, "coolant_flow") for at in (13, 16, 20)]
    assert times_of(run_bath(40, safety=safety, events=[*supply((10, 0)), *loose]), "trip") == [21]


def test_the_recipe_for_a_stuck_reading_trips_one_window_after_it_sticks():
    stuck = {"at": 40, "fault": {"measurement": "temperature", "kind": "stuck"}}
    safety = {"trips": [{"when": "span(temperature, 30) == 0 and heater > 100"}]}
    result = run_bath(safety=safety, events=[stuck])
    frozen_from = np.flatnonzero(result["temperature"] == result["temperature"][50])[0]
    assert times_of(result, "trip") == [frozen_from + 30]


@pytest.mark.parametrize("limits", [None, [0, 400]])
def test_a_probe_that_falls_out_trips_the_runaway_guard_at_the_limit_of_its_law(limits):
    tables = {"controllers": [PI | {"limits": limits}], "safety": {"runaway": [RUNAWAY]}}
    assert run_bath(900, **tables).status == "completed"
    result = run_bath(900, events=falls_out(600), **tables)
    full = limits[1] if limits else 500
    first = 600 + np.flatnonzero(result["heater"][600:] >= 0.98 * full)[0]
    assert times_of(result, "trip") == [first + 31]
    assert result.reason.startswith(f"runaway: heater has been at its limit, {full} W, for 30 s")


def test_a_probe_that_falls_out_while_heating_up_trips_too():
    result = run_bath(safety={"runaway": [RUNAWAY]}, events=falls_out(10))
    assert 38 <= times_of(result, "trip")[0] <= 40


def test_a_guard_may_watch_the_low_limit_of_a_cooler():
    # The heater at 0 W stands for full cooling: the water is then at the room's temperature.
    guard = RUNAWAY | {"change": -1, "below": 0}
    events = [{"at": 0, "actuators": {"heater": 500}}, {"at": 100, "actuators": {"heater": 0}}]
    result = run_bath(900, (), safety={"runaway": [guard]}, events=events)
    (tripped,) = map(int, times_of(result, "trip"))
    assert tripped > 300
    assert 0.7 < result["temperature"][tripped - 30] - result["temperature"][tripped] < 1
    assert "should fall by 1" in result.reason


def test_a_runaway_guard_whose_sensor_is_bad_trips():
    result = run_bath(30, (), safety={"runaway": [RUNAWAY]}, events=[dropout(5, 9)])
    assert result.reason == "temperature has been Bad for 3 samples"


def test_an_interlock_holds_only_its_actuators_and_nothing_winds_up():
    result = run_bath(1500, safety={"interlocks": [NO_COOLANT]}, events=supply((400, 0), (700, 1)))
    assert result.status == "completed"
    assert times_of(result, "interlock", "interlock_released") == [400, 700]
    assert result["heater"][399] > 200
    assert not result["heater"][400:700].any()
    assert set(result["stirrer"]) == {300}
    assert 0 < result["heater"][700] < 20
    assert result["temperature"][700:].max() < 50.5
    assert result["temperature"][-1] == pytest.approx(50, abs=0.1)


class Integrator(Law):
    """Ignores the applied values, as a careless user's law would."""

    wiring = Wiring(["temperature"], ["temperature"], ["target"])

    def start(self, sample):
        self.sum = sample.applied["target"]

    def step(self, sample):
        self.sum += 0.005 * (sample.setpoints["temperature"] - sample.measurements["temperature"])
        return {"target": self.sum}


def test_the_master_of_a_held_slave_does_not_wind_up():
    result = run_bath(
        500,
        [{"name": "master", "law": Integrator}, PI | {"setpoint": "target"}],
        setpoints={"temperature": 50, "target": {"unit": "degC", "range": [0, 150], "initial": 40}},
        safety={"interlocks": [NO_COOLANT]},
        events=supply((100, 0), (400, 1)),
    )
    target = result["target_setpoint"]
    assert set(target[99:400]) == {target[99]}
    assert 0 < target[400] - target[399] < 0.2


def test_an_actuator_without_a_controller_gets_its_latest_command_back():
    interlock = {"when": "coolant_flow < 0.5", "actuators": ["stirrer", "heater"], "delay": 2}
    heat = [{"at": at, "actuators": {"heater": watts}} for at, watts in ((0, 100), (15, 200))]
    result = run_bath(
        30, (), safety={"interlocks": [interlock]}, events=[*supply((10, 0), (20, 1)), *heat]
    )
    assert result["stirrer"].tolist() == [300] * 12 + [0] * 8 + [300] * 11
    assert result["heater"].tolist() == [100] * 12 + [0] * 8 + [200] * 11


def test_a_bad_condition_holds_an_interlock_and_raises_an_alarm():
    result = run_bath(
        30,
        safety={"interlocks": [NO_COOLANT]},
        alarms=[{"name": "Dry", "when": "coolant_flow < 0.5"}],
        events=[dropout(10, 5, "coolant_flow")],
    )
    assert np.flatnonzero(result["heater"] == 0).tolist() == [10, 11, 12, 13, 14]
    assert times_of(result, "alarm", "alarm_cleared") == [10, 15]
    assert "coolant_flow is Bad" in events_of(result, "alarm")[0].message


def test_an_alarm_moves_nothing_and_has_the_level_of_its_priority():
    alarms = [
        {"name": "Warm", "when": "temperature > 30", "delay": 10, "priority": "low"},
        {"name": "pH < 6.5", "when": "time >= 50 and time < 60"},
    ]
    result = run_bath(100, alarms=alarms)
    warm = np.flatnonzero(result["temperature"] > 30)[0] + 10
    raised = [(each.time, each.level, each.subject) for each in events_of(result, "alarm")]
    assert raised == [(warm, "warning", "Warm"), (50, "error", "pH < 6.5")]
    assert result.status == "completed"
    assert np.array_equal(result["heater"], run_bath(100)["heater"])


def test_an_event_on_a_condition_comes_once_in_each_batch():
    events = [
        {"when": "temperature > 30", "setpoints": {"temperature": 25}},
        {"at": 200, "setpoints": {"temperature": 45}},
    ]
    result = run_bath(400, events=events, clock={"batches": 2})
    first = np.flatnonzero(result["temperature"] > 30)[0]
    assert [(each.batch, each.sample) for each in events_of(result, "condition")] == [
        (1, first),
        (2, first),
    ]
    assert result["temperature_setpoint"][first - 1 : first + 1].tolist() == [50, 25]
    assert result["temperature"][-1] > 40


RECIPE = [
    {"name": "purge", "manual": ["heat"], "actuators": {"stirrer": 800}, "duration": 20},
    {
        "name": "heat up",
        "automatic": ["heat"],
        "setpoints": {"temperature": 45},
        "until": "temperature > 44",
        "timeout": 900,
    },
    {"name": "hold", "actuators": {"stirrer": 200}, "duration": 60.5},
    {
        "name": "cool down",
        "manual": ["heat"],
        "actuators": {"heater": 0},
        "until": "temperature < 30",
        "timeout": 900,
    },
]


def test_a_sequence_takes_its_steps_in_order_and_ends_the_run():
    result = run_bath(None, sequence=RECIPE)
    hot = np.flatnonzero(result["temperature"] > 44)[0]
    assert result.status == "completed"
    assert [(each.subject, each.time) for each in events_of(result, "step")] == [
        ("purge", 0),
        ("heat up", 20),
        ("hold", hot),
        ("cool down", hot + 61),
    ]
    assert np.flatnonzero(result["heater"]).tolist() == list(range(20, hot + 61))
    assert result["stirrer"][[0, hot - 1, hot]].tolist() == [800, 800, 200]
    assert result["temperature"][-1] < 30 <= result["temperature"][-2]
    assert times_of(result, "sequence_finished") == [result["time"][-1]]


def test_each_batch_runs_the_sequence_with_its_controllers_back_in_automatic():
    result = run_bath(
        None, sequence=[{"name": "heat", "duration": 30}, RECIPE[3]], clock={"batches": 3}
    )
    first, second, third = np.split(result["heater"], 3)
    assert first[0] == 500
    assert first.tolist() == second.tolist() == third.tolist()


def test_a_step_that_times_out_trips_and_the_sequence_goes_no_further():
    steps = [RECIPE[0], RECIPE[1] | {"until": "temperature > 99", "timeout": 100}, RECIPE[2]]
    result = run_bath(None, sequence=steps)
    assert result.status == "tripped"
    assert result.reason.startswith(
        "step 'heat up' timed out after 100 s: it waits until temperature > 99"
    )
    assert result["time"][-1] == 120
    assert result["heater"][-1] == result["stirrer"][-1] == 0


def test_a_duration_that_cuts_the_sequence_short_is_a_warning():
    result = run_bath(50, sequence=RECIPE)
    assert [(each.time, each.subject) for each in events_of(result, "sequence_cut_short")] == [
        (50, "heat up")
    ]


def test_manual_in_a_step_reaches_the_standby_that_has_taken_over():
    result = run_bath(
        None,
        [PI, PI | {"name": "spare", "standby": True}],
        sequence=[{"name": "heat", "duration": 50}, RECIPE[3]],
        events=[{"at": 10, "fault": {"controller": "heat", "kind": "cut"}}],
    )
    assert times_of(result, "took_over")
    assert result["heater"][49] > 0
    assert not result["heater"][50:].any()


def test_on_a_model_a_sequence_goes_on_without_a_lost_controller():
    cut = {"at": 10, "fault": {"controller": "heat", "kind": "cut", "duration": 20}}
    result = run_bath(None, sequence=[{"name": "hold", "duration": 50}], events=[cut])
    assert len(events_of(result, "lost", "resumed")) == 2
    assert times_of(result, "sequence_finished") == [50]


def test_a_step_that_an_interlock_spoils_is_a_warning():
    result = run_bath(
        None,
        sequence=[RECIPE[0]],
        safety={"interlocks": [NO_COOLANT | {"actuators": ["stirrer", "heater"]}]},
        events=supply((0, 0), (15, 1)),
    )
    (warning,) = events_of(result, "step_held")
    assert warning.message.endswith(
        "has had its 20 s, but an interlock held stirrer for 15 s of them"
    )


def test_a_condition_reads_the_time_in_its_step():
    settle = {
        "name": "settle",
        "until": "step_time >= 30 and span(coolant_flow, 5) == 0",
        "timeout": 99,
    }
    assert times_of(run_bath(None, sequence=[RECIPE[0], settle]), "sequence_finished") == [50]


def test_a_condition_reads_the_set_point_in_force_although_its_sensor_is_late():
    class LateBath(StirredBath):
        signals = (replace(StirredBath.signals[0], delay=10), *StirredBath.signals[1:])

    near = {"until": "abs(temperature - temperature_setpoint) < 1"}
    tables = {"setpoints": {"temperature": 20}, "sequence": [RECIPE[0], RECIPE[1] | near]}
    assert run_bath(None, plant={"model": LateBath}, **tables)["temperature"][-1] > 44


BOOST = [
    {"name": "boost", "manual": ["heat"], "actuators": {"heater": 500}, "duration": 10},
    {"name": "control", "automatic": ["heat"], "duration": 50},
]


def test_a_manual_value_does_not_outlast_an_interlock_in_which_its_law_took_over():
    result = run_bath(
        None, sequence=BOOST, safety={"interlocks": [NO_COOLANT]}, events=supply((5, 0), (20, 1))
    )
    assert 0 < result["heater"][20] < 20


def test_a_law_that_waits_for_its_window_does_not_leave_the_heater_on():
    result = run_bath(
        None,
        [PI | {"measurement": "mean_t", "setpoint": "temperature"}],
        computed={"mean_t": {"expression": "mean(temperature, 40)"}},
        sequence=BOOST,
    )
    assert result.status == "completed"
    assert result["heater"][:40].tolist() == [500] * 13 + [0] * 27
    assert 0 < result["heater"][40] < 20


def test_an_interlock_holds_until_its_computed_measurement_has_a_value():
    result = run_bath(
        30,
        computed={"mean_flow": {"expression": "mean(coolant_flow, 10)"}},
        safety={"interlocks": [NO_COOLANT | {"when": "mean_flow < 0.5"}]},
    )
    assert np.flatnonzero(result["heater"] == 0).tolist() == list(range(10))


@pytest.mark.parametrize("seed", range(5))
def test_noise_that_takes_a_law_off_its_limit_does_not_hide_a_runaway(seed):
    tables = {
        "controllers": [PI | {"form": "velocity", "derivative_time": 10}],
        "plant": {"model": StirredBath, "sensors": {"temperature": {"noise": 0.03}}, "seed": seed},
        "safety": {"runaway": [RUNAWAY]},
    }
    assert run_bath(900, **tables).status == "completed"
    result = run_bath(900, events=falls_out(600), **tables)
    (tripped,) = map(int, times_of(result, "trip"))
    assert 630 < tripped < 680
    assert result["heater"][tripped - 30 : tripped].min() < 490


@pytest.mark.parametrize(
    "pause",
    [
        {"safety.interlocks": [NO_COOLANT], "events": supply((3, 0))},
        {"sequence": [BOOST[0] | {"actuators": {"heater": 0}, "duration": 200}]},
    ],
    ids=["interlock", "manual"],
)
def test_a_guard_on_a_master_rests_while_its_slave_is_off_on_purpose(pause):
    master = PI | {"name": "master", "actuator": "target", "gain": 5, "limits": [20, 70]}
    tables = bath(
        200,
        [master, PI | {"setpoint": "target"}],
        setpoints={"temperature": 50, "target": {"unit": "degC", "range": [0, 150], "initial": 70}},
        safety={"runaway": [RUNAWAY | {"actuator": "target"}]},
    )
    assert simulate(tables, overrides=pause).status == "completed"
    assert simulate(tables, overrides={"events": falls_out(0)}).reason.startswith("runaway: target")


@pytest.mark.parametrize("name", ["rd-column-rig", "rd-column-rig-modbus"])
def test_the_shipped_guards_pass_a_healthy_column_and_catch_a_stuck_probe(name):
    def run(**changes):
        return simulate(name, overrides={"plant.source": "model", "rig": None} | changes)

    for seed in range(20):
        assert events_of(run(**{"plant.seed": seed}), "trip", "alarm") == []
    stuck = {"at": 600, "fault": {"measurement": "reboiler_temperature", "kind": "stuck"}}
    assert run(events=[stuck]).reason.startswith("Stuck reading")
    assert run(**{"plant.twin": False}).status == "completed"
    cold = run(**{"plant.parameters.initial_reboiler_temperature": 20})
    assert cold.status == "completed"
