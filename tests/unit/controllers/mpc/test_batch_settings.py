"""Settings that the batch laws refuse, each with its key and cause."""

import math

import pytest

from plantloop import ScenarioError, simulate
from plantloop.experiments.studies.papers._cueli_2005_cases import MPC1, case
from plantloop.scenario.loading import load_scenario

from support.semibatch import USER_CODE, notes

FRAGILE = {"model": f"{USER_CODE}:FragileReactor", "parameters": {"hottest": 310}}


def refusal(scenario):
    with pytest.raises(ScenarioError) as caught:
        simulate(scenario)
    return str(caught.value).removeprefix("controllers.reactor")


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"model": None}, ".model: is missing"),
        ({"model": "semibatch"}, ".model: unknown name 'semibatch'; did you mean 'semibatch_re"),
        ({"model": "absent.py:Reactor"}, ".model: cannot read"),
        ({"model": f"{USER_CODE}:NoEquations"}, "it must be an OdeModel"),
        ({"model": "rd_column"}, ".model: the model has no measurement 'temperature'"),
        ({"model": f"{USER_CODE}:CelsiusReactor"}, ".model: has temperature in degC, but the"),
        (FRAGILE, ".model: diverges with the actuators at their initial values"),
        (MPC1 | FRAGILE, ".model: diverges with the actuators held at [40.0, 1.0]"),
        ({"parameters": {"mas": 1}}, ".parameters: the model has no parameter 'mas'; did you"),
        ({"parameters": {"mass": 0}}, ".parameters.mass: must be greater than 0"),
        ({"parameters": 3}, ".parameters: must be a table"),
        ({"measurements": []}, ".measurements: must name at least one tag"),
        (
            {"actuators": ["feed_rate"] * 2},
            ".actuators: names 'feed_rate' twice",
        ),
        ({"measurements": ["temperature", "conc"]}, ".measurements: there is no measurement"),
        (
            {"setpoints": ["temperature"]},
            ".setpoints: needs one entry for each of the measurements",
        ),
        ({"output_weights": [1]}, ".output_weights: needs one entry for each of the measurements"),
        ({"output_limits": []}, ".output_limits: needs one entry for each of the measurements"),
        ({"move_weights": [1, 0]}, ".move_weights.1: must be greater than 0"),
        ({"batch_limits": [1, 2, 3]}, ".batch_limits: needs one entry for each of the actuators"),
        ({"move_limits": [1, math.nan]}, ".move_limits.1: must be greater than 0"),
        ({"limits": [[0, 120], [0, 10]]}, ".limits.0: must lie within the range of valve_opening"),
        ({"limits": [[85, 0], [0, 10]]}, ".limits.0: must be [low, high]"),
        ({"preset": "short"}, ".preset: must be 'paper', 'long' or 'unit'"),
        ({"control_horizon": 6}, ".control_horizon: must be at most the prediction horizon, 5"),
        ({"prediction_horizon": 10**6}, ".prediction_horizon: must be at most 200"),
        ({"roll_off": 1}, ".roll_off: must be less than 1"),
        ({"every": 7}, ".every: the batch, 900 s, must be a whole number of this law's samples"),
        ({"every": 4}, ".measurements: temperature is 30 s late, which must be a whole number"),
        (MPC1 | {"test_steps": [40]}, ".test_steps: needs one entry for each of the actuators"),
        (MPC1 | {"test_steps": [40, 0]}, ".test_steps: must move feed_rate from 1, and stay"),
        (MPC1 | {"test_steps": [70, 1]}, ".test_steps: must move valve_opening from 40, and stay"),
    ],
)
def test_a_wrong_setting(law, message):
    assert message in refusal(case(law=law))


@pytest.mark.parametrize(
    ("clock", "message"),
    [
        ({"sample_time": 0.01}, ": a batch has 90000 moves; the limit is 2000"),
        ({"duration": 30}, ".measurements: temperature is 30 s late, so no move shows in it"),
    ],
)
def test_a_batch_that_does_not_suit(clock, message):
    assert refusal(case() | {"clock": clock}).startswith(message)


def test_a_set_point_is_no_actuator():
    scenario = case(law={"actuators": ["valve_opening", "recipe"]})
    scenario["setpoints"]["recipe"] = {"unit": "", "range": [0, 10], "initial": 1}
    assert refusal(scenario).startswith(".actuators: 'recipe' is a set point, which has no safe")


def test_a_run_without_an_end_is_refused():
    law = {"model": "rd_column", "measurements": ["top_temperature"], "actuators": ["feed_flow"]}
    table = {"name": "top", "law": "inmpc", "output_weights": [1], "move_weights": [1], **law}
    scenario = {
        "plant": {"model": "rd_column"},
        "setpoints": {"top_temperature": 64},
        "controllers": [table],
    }
    with pytest.raises(ScenarioError, match="controls a batch, so it needs clock"):
        load_scenario(scenario).build_laws()


@pytest.mark.parametrize(
    "law",
    [
        dict.fromkeys(["limits", "output_limits", "move_limits", "batch_limits", "preset"]),
        {"move_limits": [math.inf, 1], "output_limits": [[-math.inf, 318], [0, math.inf]]},
        {"preset": "long", "prediction_horizon": 2},
        {"prediction_horizon": 200, "control_horizon": 20},
        MPC1 | {"prediction_horizon": 200, "control_horizon": 20},
    ],
)
def test_settings_at_their_edges_still_control(law):
    result = simulate(case(1, law=law))
    assert result.metrics["temperature"][0]["rmse"] < 1.5
    assert notes(result) == []
