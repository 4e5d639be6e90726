"""The batch laws on models that have nothing in common with the reactor."""

import shutil

import pytest

from plantloop import simulate

from support.commands import assert_same_samples, write_scenario
from support.semibatch import USER_CODE, notes


def tanks(batches, file=USER_CODE, **law):
    """The plant has a weaker pump and wider outlets than the law believes, and springs a leak."""
    controller = {
        "name": "pump",
        "law": "inmpc",
        "model": f"{file}:Tanks",
        "measurements": ["discharge"],
        "actuators": ["pump"],
        "output_weights": [1e6],
        "move_weights": [0.01],
    }
    return {
        "plant": {"model": f"{file}:Tanks", "parameters": {"outflow": 0.06, "pump_gain": 0.0017}},
        "clock": {"batches": batches},
        "setpoints": {"discharge": [[0, 0], [20, 0.005], [70, 0.05], [120, 0.04]]},
        "controllers": [controller | law],
        "events": [{"at": 40, "disturbances": {"leak": 0.01}}],
    }


def rmse(result, tag):
    return [batch["rmse"] for batch in result.metrics[tag]]


@pytest.mark.parametrize("preset", ["paper", "long"])
def test_inmpc_learns_a_users_model(preset):
    result = simulate(tanks(4, preset=preset))
    error = rmse(result, "discharge")
    assert error[3] < error[0] / 8
    assert notes(result) == []


def test_linear_mpc_runs_on_a_users_model():
    result = simulate(tanks(1, law="batch_mpc", test_steps=[30]))
    assert result["discharge"][-1] == pytest.approx(0.04, rel=0.2)


@pytest.mark.study
def test_a_model_beside_the_scenario_is_found_again_from_the_run_folder(tmp_path):
    shutil.copy(USER_CODE, tmp_path / "tanks.py")
    path = write_scenario(
        tmp_path / "tanks.toml", tanks(2, "tanks.py", parameters={"outflow": 0.1})
    )
    result = simulate(path, out=tmp_path / "run")
    assert_same_samples(simulate(tmp_path / "run" / "scenario.toml"), result)


def test_inmpc_learns_one_loop_of_the_column_on_every_third_sample():
    controller = {
        "name": "reboiler",
        "law": "inmpc",
        "every": 3,
        "model": "rd_column",
        "measurements": ["reboiler_temperature"],
        "setpoints": ["recipe"],
        "actuators": ["reboiler_duty"],
        "output_weights": [1],
        "move_weights": [1e-5],
    }
    ramp = [[0, 77.7], [60, 77.7], [300, 78.5]]
    recipe = {"unit": "degC", "range": [70, 90], "initial": ramp}
    plant = {"model": "rd_column", "noise": False, "parameters": {"reboiler_loss_coefficient": 2.9}}
    result = simulate(
        {
            "plant": plant,
            "clock": {"batches": 4, "duration": 600},
            "setpoints": {"reboiler_temperature": ramp, "recipe": recipe},
            "controllers": [controller],
        }
    )
    error = rmse(result, "reboiler_temperature")
    assert error[3] < error[0] / 4
