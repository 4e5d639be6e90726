"""Both plants against an independent calculation of the same equations."""

import numpy as np
import pytest

from plantloop import simulate

CASE_1 = {"b3": 10193.8392}
CASE_2 = CASE_1 | {"initial_triglyceride": 0.33659}
SPECIES = ["triglyceride", "diglyceride", "monoglyceride", "fame", "methanol", "glycerol"]

# The scenario's changes, then the species, reactor and jacket temperature at 300 s and 6000 s.
RUNS = {
    "no flows": (
        {},
        [0.1164851, 0.0608789, 0.0393382, 0.5304487, 1.551551, 0.1302978, 341.0948, 340.6916],
        [0.0285020, 0.0228009, 0.0084781, 0.9014141, 1.180586, 0.2872190, 343.1700, 343.1700],
    ),
    "cooled": (
        {"actuators": {"coolant_flow": 0.05}, "disturbances": {"coolant_temperature": 299.01}},
        [0.1180909, 0.0610769, 0.0391085, 0.5254650, 1.556535, 0.1287237, 340.4244, 339.0586],
        [0.0340770, 0.0234360, 0.0065357, 0.8853614, 1.196639, 0.2829514, 329.2288, 328.5072],
    ),
    "heated": (
        {"actuators": {"heating_flow": 0.5}, "parameters": CASE_2},
        [0.0974310, 0.0799531, 0.0358394, 0.5217313, 1.560269, 0.1233664, 348.0727, 356.8254],
        [0.0172044, 0.0248860, 0.0144109, 0.8939740, 1.188026, 0.2800887, 391.1676, 391.5647],
    ),
}


def open_loop(model="batch_transesterification", parameters=None, **inputs):
    plant = {"model": model, "noise": False, "parameters": parameters or {}}
    return simulate({"plant": plant, "events": [{"at": 0, **inputs}] if inputs else []})


@pytest.mark.parametrize(("changes", "early", "late"), RUNS.values(), ids=RUNS)
def test_constant_inputs_give_the_check_values_and_conserve_matter(changes, early, late):
    run = open_loop(**changes)
    assert run["time"][[10, -1]].tolist() == [300, 6000]
    for sample, expected in ((10, early), (200, late)):
        assert [run[tag][sample] for tag in SPECIES] == pytest.approx(expected[:6], abs=1e-6)
        temperatures = [run["reactor_temperature"][sample], run["jacket_temperature"][sample]]
        assert temperatures == pytest.approx(expected[6:], abs=1e-3)
    backbones = run["triglyceride"] + run["diglyceride"] + run["monoglyceride"] + run["glycerol"]
    assert np.ptp(backbones) < 1e-12
    assert np.ptp(run["fame"] + run["methanol"]) < 1e-12


@pytest.mark.parametrize(
    ("fault", "calculated", "paper"),
    [({}, 0.8948373, 0.8948), (CASE_1, 0.8491982, 0.8492), (CASE_2, 0.8345283, 0.8346)],
)
def test_an_isothermal_batch_ends_where_the_papers_does(fault, calculated, paper):
    full = open_loop(parameters=fault | {"heat_of_reaction": 0})
    ideal = open_loop("ideal_transesterification", fault)
    for run in (full, ideal):
        assert run["fame"][-1] == pytest.approx(calculated, abs=1e-6)
        assert run["fame"][-1] == pytest.approx(paper, abs=2e-4)


def test_the_ideal_model_gives_the_reference_trajectory():
    ends = [round(40 * interval / 3) for interval in range(1, 16)]
    expected = [
        *(0.575415, 0.752657, 0.818640, 0.852028, 0.871279, 0.881167, 0.886874, 0.890390),
        *(0.892261, 0.893361, 0.894046, 0.894413, 0.894630, 0.894765, 0.894837),
    ]
    assert open_loop("ideal_transesterification")["fame"][ends] == pytest.approx(expected, abs=1e-6)


def test_both_plants_agree_where_the_kinetics_are_stiff():
    hot = {"initial_reactor_temperature": 400, "initial_jacket_temperature": 400}
    full = open_loop(parameters=hot | {"heat_of_reaction": 0})
    ideal = open_loop("ideal_transesterification", actuators={"reactor_temperature": 400})
    for tag in SPECIES:
        np.testing.assert_allclose(full[tag], ideal[tag], atol=1e-6)
        assert full[tag].min() >= 0


def test_the_safe_values_keep_the_reactor_cool():
    assert open_loop()["reactor_temperature"].max() == pytest.approx(343.2, abs=0.05)


def test_only_the_reactor_temperature_is_noisy():
    run = simulate({"plant": {"model": "batch_transesterification"}, "clock": {"batches": 3}})
    assert [name for name in run if name.endswith("_true")] == ["reactor_temperature_true"]
    noise = run["reactor_temperature"] - run["reactor_temperature_true"]
    assert noise.std() == pytest.approx(0.75, rel=0.1)
