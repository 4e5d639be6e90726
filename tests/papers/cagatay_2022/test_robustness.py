"""The five controllers under noise and model error. Limits are from an independent calculation."""

from pathlib import Path

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.studies.papers._cagatay_2022_cases import (
    INPUTS,
    OUTPUTS,
    column_case,
    column_controllers,
    settled_error,
)

from support.identified import identified_models

COARSE = {tag: {"noise": 0.05, "resolution": 0.1} for tag in OUTPUTS}
DELAYED = f"{Path(__file__).with_name('delayed_column.py')}:DelayedColumn"
NOISY_IAE = {  # K·s: reaction and reboiler in the tour, then in the disturbance run
    "PI": (475, 1175, 119, 166),
    "PID": (481, 1209, 119, 166),
    "decoupled PID": (319, 1172, 128, 169),
    "non-decoupled NLGPC": (308, 817, 72, 97),
    "decoupled NLGPC": (287, 818, 72, 97),
}
SEEDS = [
    pytest.param(1, id="one seed"),
    pytest.param(10, id="ten seeds", marks=[pytest.mark.study, pytest.mark.timeout(600)]),
]


def noisy_runs(seeds, experiments, sensors):
    """Return each controller's runs by seed and experiment. Each seed identifies its own models."""
    runs = {name: [] for name in NOISY_IAE}
    for seed in range(seeds):
        overrides = {"plant.seed": 100 + seed, "plant.sensors": sensors}
        models = identified_models("rd-column-prbs", INPUTS, OUTPUTS, ["arx", "narimax"], overrides)
        for name, tables in column_controllers(*models).items():
            plant = {"noise": True, "seed": seed, "sensors": sensors}
            runs[name].append([simulate(column_case(e, tables, **plant)) for e in experiments])
    return runs


@pytest.mark.parametrize("seeds", SEEDS)
def test_with_the_default_sensor(seeds):
    for name, by_seed in noisy_runs(seeds, ["tour", "disturbance"], {}).items():
        iae = [[run.metrics[y][0]["iae"] for run in runs for y in OUTPUTS] for runs in by_seed]
        print(f"\n{name}: mean IAE {np.mean(iae, axis=0).round()}", end="")  # noqa: T201 - for -s
        np.testing.assert_array_less(np.mean(iae, axis=0), 1.2 * np.array(NOISY_IAE[name]), name)
        assert max(settled_error(tour) for tour, _ in by_seed) < 0.03, name
        assert max(settled_error(upset, "disturbance") for _, upset in by_seed) < 0.03, name


@pytest.mark.parametrize("seeds", SEEDS)
def test_with_the_coarse_sensor(seeds):
    for name, by_seed in noisy_runs(seeds, ["tour", "disturbance"], COARSE).items():
        assert max(settled_error(tour) for tour, _ in by_seed) < 0.1, name
        assert max(settled_error(upset, "disturbance") for _, upset in by_seed) < 0.1, name


def capacities(factor):
    parameters = {"reboiler_heat_capacity": 3500 * factor, "bed_heat_capacity": 600 * factor}
    return {"parameters": parameters}


@pytest.mark.study
@pytest.mark.parametrize(
    "plant", [{"model": DELAYED}, capacities(0.7), capacities(1.3)], ids=["late", "light", "heavy"]
)
@pytest.mark.parametrize("name", NOISY_IAE)
def test_it_settles_on_a_plant_that_differs_from_the_model(name, plant):
    run = simulate(column_case("tour", column_controllers()[name], **plant))

    assert settled_error(run) < 0.03
    # A mean would hide an oscillation.
    assert max(np.ptp(run[tag][-30:]) for tag in OUTPUTS) < 0.01


@pytest.mark.parametrize("name", ["decoupled PID", "non-decoupled NLGPC", "decoupled NLGPC"])
def test_half_an_hour_at_the_limits_from_cold_winds_nothing_up(name):
    cold = {f"initial_{part}_temperature": 25 for part in ("reaction", "reboiler", "top")}
    cold |= {f"initial_{x}": 0 for x in ("heater_power", "bed_conversion", "reboiler_conversion")}
    run = simulate(
        column_case("interaction", column_controllers()[name], parameters=cold),
        overrides={"clock.duration": 7200, "events.0.setpoints.reboiler_temperature": 78},
    )

    assert run["reboiler_temperature"].max() < 78.1
    for tag in OUTPUTS:
        np.testing.assert_allclose(run[tag][240:], run[f"{tag}_setpoint"][240:], atol=0.2)
