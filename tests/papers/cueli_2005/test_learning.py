"""Short campaigns on the reactor. Expected values are from an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.studies.papers._cueli_2005_cases import (
    MISMATCH,
    MPC1,
    MPC2,
    OVERLOAD,
    by_batch,
    case,
    errors,
    inputs,
)

from support.semibatch import USER_CODE, notes


def assert_errors(found, expected):
    """Compare to the last digit given: 0.001 K and 0.1 mmol/L."""
    assert (np.abs(found - expected) <= [0.001, 0.1]).all(), found


@pytest.mark.parametrize(
    ("law", "batch", "valve", "feed"),
    [
        ({}, 1, 12.6109, 1.5339),
        ({}, 2, 14.7576, 1.4432),
        ({"preset": "long"}, 1, 20.0043, 2.1389),
        ({"prediction_horizon": 12, "control_horizon": 3}, 1, 20.0043, 2.1389),
        (MPC1, 1, 1.0184, 1.7051),
    ],
)
def test_the_first_move(law, batch, valve, feed):
    move = inputs(simulate(case(batch, law=law)))[batch - 1, 0]
    assert move[0] == pytest.approx(valve, abs=0.01)
    assert move[1] == pytest.approx(feed, abs=0.001)


@pytest.mark.parametrize(
    ("options", "first", "third"),
    [
        ({}, (0.212, 3.8), (0.034, 1.0)),
        ({"law": {"preset": "unit"}}, (0.203, 12.6), (0.016, 1.1)),
        ({"warm_from": 1}, (0.403, 5.1), (0.044, 1.4)),
        ({"plant": MISMATCH}, (0.429, 9.2), (0.040, 1.4)),
        ({"warm_from": 1, "law": {"preset": "long"}}, (0.292, 7.4), (0.018, 3.3)),
    ],
)
def test_three_batches_are_enough(options, first, third):
    result = simulate(case(3, **options))
    assert_errors(errors(result)[[0, 2]], [first, third])
    assert notes(result) == []


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"law": MPC1}, (0.781, 10.2)),
        ({"law": MPC2}, (0.781, 10.3)),
        ({"law": MPC1, "warm_from": 1}, (0.792, 9.6)),
        ({"law": MPC1, "plant": MISMATCH}, (0.925, 20.5)),
    ],
)
def test_linear_mpc_is_poor_and_stays_so(options, expected):
    result = simulate(case(2, **options))
    assert_errors(errors(result)[0], expected)
    np.testing.assert_array_equal(inputs(result)[0], inputs(result)[1])


def test_inmpc_is_five_times_better_than_linear_mpc_by_batch_3():
    learnt = errors(simulate(case(3)))[2]
    for law in (MPC1, MPC2):
        assert (errors(simulate(case(1, law=law)))[0] >= 5 * learnt).all()


def test_the_shipped_scenario_learns_the_warm_water():
    result = simulate("semibatch-inmpc")
    rmse = [batch["rmse"] for batch in result.metrics["temperature"]]
    assert rmse[0] > 0.35
    assert max(rmse[2:]) < 0.05


def test_the_law_sees_neither_the_plants_parameters_nor_its_disturbance():
    nominal = inputs(simulate(case(1)))[0]
    np.testing.assert_array_equal(inputs(simulate(case(1, plant=MISMATCH)))[0, 0], nominal[0])
    # The water warms during move 20, which the concentration shows at reading 21.
    disturbed = inputs(simulate(case(1, warm_from=1)))[0]
    np.testing.assert_array_equal(disturbed[:21], nominal[:21])
    assert (disturbed[21] != nominal[21]).all()


def test_the_law_uses_the_parameters_that_it_is_given():
    told = errors(simulate(case(1, plant=MISMATCH, law={"parameters": MISMATCH})))[0]
    assert told[0] < 0.2  # 0.429 K with the nominal ones


@pytest.mark.parametrize(
    "plant",
    [
        {"pre_exponential_factor": 0.9e17},
        {"pre_exponential_factor": 1.3e17},
        {"adiabatic_rise": 18, "efficiency_offset": 1.05},
        {"mass": 24},
        {"mass": 35},
        {"initial_concentration": 0.48},
    ],
    ids=str,
)
def test_model_errors_of_other_sizes_and_signs_are_learnt(plant):
    first, _, _, fourth = errors(simulate(case(4, plant=plant)))[:4]
    assert (fourth <= [0.06, 2.5]).all()
    assert fourth[0] < first[0] / 4


@pytest.mark.parametrize("water", [288, 293, 301, 306])
def test_disturbances_of_other_sizes_and_signs_are_learnt(water):
    scenario = case(4, warm_from=1)
    scenario["events"][0]["disturbances"] = {"inlet_water_temperature": water}
    first, _, _, fourth = errors(simulate(scenario))[:4]
    assert (fourth <= [0.06, 2.5]).all()
    assert fourth[0] < first[0] / 4


@pytest.mark.parametrize("options", [{"warm_from": 1}, {"plant": MISMATCH}])
def test_without_the_stored_residuals_the_error_stays(options):
    result = simulate(case(5, law={"law": f"{USER_CODE}:ForgetfulInmpc"}, **options))
    assert errors(result)[:5, 0].min() >= 0.3


@pytest.mark.parametrize("roll_off", [0, 0.5, 0.9])
@pytest.mark.study
def test_any_roll_off_converges(roll_off):
    error = errors(simulate(case(5, warm_from=1, law={"roll_off": roll_off})))
    assert (error[4] <= [0.06, 2.5]).all()
    assert abs(error[0, 0] - 0.403) > 0.003


def test_a_temperature_limit_holds_once_it_is_learnt():
    result = simulate(case(3, law={"output_limits": [[298, 317.5], [0, 1]]}))
    assert by_batch(result, "temperature")[1:3].max(axis=1) == pytest.approx([317.51] * 2, abs=0.01)


@pytest.mark.parametrize("preset", ["paper", "long"])
def test_limits_on_the_inputs_bind_and_hold(preset):
    law = {"limits": [[28, 38], [0.7, 1.3]], "batch_limits": [5, 0.2], "move_limits": [3, 0.1]}
    result = simulate(case(3, warm_from=1, law=law | {"preset": preset}))
    moves = inputs(result)[:3]
    edged = np.pad(moves[:2], [(0, 0), (1, 1), (0, 0)], mode="edge")
    smoothed = (edged[:, :-2] + 2 * edged[:, 1:-1] + edged[:, 2:]) / 4
    stored = np.concatenate((np.full((1, 60, 2), [38, 1]), smoothed))
    assert np.abs(moves - stored).max(axis=(0, 1)) == pytest.approx([5, 0.2], abs=1e-6)
    assert np.abs(np.diff(moves, axis=1)).max(axis=(0, 1)) == pytest.approx([3, 0.1], abs=1e-6)
    assert moves.min(axis=(0, 1)) == pytest.approx([28, 0.7], abs=1e-6)
    assert moves.max(axis=(0, 1)) == pytest.approx([38, 1.3], abs=1e-6)
    assert notes(result) == []


def test_limits_that_the_plant_cannot_meet_do_not_stop_the_law():
    law = {"preset": "long", "output_limits": [[298, 315], [0.1, 1]], "move_limits": [3, 0.1]}
    result = simulate(case(3, warm_from=1, plant=OVERLOAD, noise_seed=1, law=law))
    assert by_batch(result, "temperature")[:3].max() > 315
    assert notes(result) == []


def test_linear_mpc_keeps_its_limits_over_several_moves():
    law = MPC1 | {"control_horizon": 3, "prediction_horizon": 12, "move_limits": [5, 0.2]}
    result = simulate(case(1, law=law))
    changes = np.abs(np.diff(inputs(result)[0], axis=0))
    assert changes.max(axis=0) == pytest.approx([5, 0.2], abs=1e-6)
    assert notes(result) == []


def test_with_unit_horizons_the_first_move_contracts():
    result = simulate(case(15, law={"preset": "unit", "smoothing": False}))
    first_moves = np.vstack(([40, 1], inputs(result)[:15, 0]))
    changes = np.sqrt(np.diff(first_moves, axis=0) ** 2 @ [1e-4, 0.01296])
    ratios = changes[1:] / changes[:-1]
    assert ratios.max() <= 0.83
    assert ratios[0] == pytest.approx(0.783, abs=0.002)
