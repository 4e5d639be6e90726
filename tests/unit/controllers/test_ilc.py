"""The ILC and the heuristic as laws: their mathematics, memory and settings."""

import copy
import json

import numpy as np
import pytest

from plantloop import simulate
from plantloop.controllers.ilc.intervals import BatchIntervals
from plantloop.controllers.ilc.update import best_step, fit_sensitivity
from plantloop.controllers.laws.ilc import BATCHES_KEPT
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.core.setpoint_profile import SetpointProfile
from plantloop.scenario.loading import load_scenario

# A product that grows as fast as it is warm, so that the right profile can be had by hand.
OVEN = """
from plantloop import OdeModel, Signal
from plantloop.core.settings import Settings

class Recipe(Settings):
    rate: float = 1

class Oven(OdeModel):
    Parameters = Recipe
    signals = (Signal("crust", "measurement"), Signal("heat", "actuator", "", (0, 50), 0, 0))
    sample_time, batch_length = 1, 12
    def initial_state(self): return [0.0]
    def derivatives(self, time, state, inputs): return [self.parameters.rate * inputs["heat"]]
    def outputs(self, state): return {"crust": state[0]}
"""
REFERENCE = [[0, 0], [12, 120]]
COMMON = {
    "name": "baker",
    "measurement": "crust",
    "actuator": "heat",
    "initial": 10,
    "intervals": 3,
}
LAWS = {
    "ilc": {"law": "ilc", "model": "oven.py:Oven", "excitation": 1, "step_weight": 1e-9},
    "fixed_increment": {"law": "fixed_increment", "increment": 2},
}


@pytest.fixture(autouse=True)
def oven(tmp_path, monkeypatch):
    (tmp_path / "oven.py").write_text(OVEN)
    monkeypatch.chdir(tmp_path)


def scenario(law="ilc", **settings):
    return {
        "plant": {"model": "oven.py:Oven", "parameters": {"rate": 0.5}},
        "clock": {"batches": 8},
        "setpoints": {"crust": REFERENCE},
        "controllers": [COMMON | LAWS[law] | settings],
    }


def build(law="ilc", **settings):
    return load_scenario(scenario(law, **settings)).build_laws()["baker"]


def bake(law, rate=0.5, skipped=(), complete=True):
    """Take a law through one batch by hand, and return the profile that it has for the next."""
    law.prepare(1)
    reference, crust = SetpointProfile(REFERENCE), 0.0
    for index, heat in enumerate([*np.repeat(law.profile, 4).tolist(), 0]):
        setpoints = {"crust": reference.at(index)}
        sample = Sample(1, index, index, {"crust": crust}, setpoints, {}, {"crust": reference})
        if index == 12:
            law.end_batch(sample, complete)
        elif index not in skipped:
            assert law.step(sample) == {"heat": heat}
        crust += rate * heat
    return list(law.profile)


def test_intervals_end_on_whole_samples():
    edges = BatchIntervals(15, 6000, 30).edges
    assert [edge / 30 for edge in edges] == [round(40 * index / 3) for index in range(16)]
    assert BatchIntervals(2, 100, 30).edges == [0, 60, 100]


def test_the_fit_tells_a_fault_from_the_effect_of_the_input():
    random = np.random.default_rng(0)
    true = np.tril(random.normal(size=(4, 4)))
    inputs = random.normal(size=(11, 4))
    outputs = inputs @ true.T
    outputs[9:] -= 5
    np.testing.assert_allclose(fit_sensitivity(inputs, outputs, 9, 0.9), true, atol=1e-12)


def test_the_fit_weighs_each_equation_by_its_age():
    inputs, outputs = np.array([[1.0], [1], [0]]), np.array([[1.0], [3], [0]])
    weights = np.array([0.5**2, 0.5]) ** 2
    expected = weights @ [1, 3] / weights.sum()
    assert fit_sensitivity(inputs, outputs, 0, 0.5)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_step_is_optimal_although_its_cost_is_tiny(seed):
    random = np.random.default_rng(seed)
    gain, error = 1e-3 * np.tril(random.normal(size=(15, 15))), 0.03 * random.normal(size=15)
    weights, highest = random.uniform(0.5, 2, 15), random.choice([0, 4, 15, np.inf], 15)
    step = best_step(gain, error, weights, 1e-6, np.zeros(15), highest)
    slope = step - 1e6 * gain.T @ (weights * (error - gain @ step))
    np.testing.assert_allclose(step, (step - slope).clip(0, highest), atol=1e-8)


def test_it_learns_on_a_users_own_plant_and_model():
    run = simulate(scenario())
    assert run["heat"][:13].tolist() == [10] * 13
    assert run["heat"][-13:] == pytest.approx([20] * 13, abs=0.01)


def test_steps_and_the_profile_keep_to_their_limits():
    law = build(step_limits=[0, 3], limits=[5, 15])
    assert [bake(law) for _ in range(3)] == [[13] * 3, [15] * 3, [15] * 3]
    assert bake(law, rate=2) == [15] * 3
    assert bake(build(step_limits=[-1, 3]), rate=2) == [9] * 3


def test_a_skipped_sample_at_an_intervals_end_changes_little():
    whole, gappy = bake(build()), bake(build(), skipped={0, 3, 4, 8, 11})
    assert whole != [10] * 3
    assert gappy == pytest.approx(whole, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "trouble"),
    [
        ("ilc", {"complete": False}),
        ("ilc", {"complete": False, "skipped": range(7)}),
        ("ilc", {"skipped": range(4, 8)}),
        ("fixed_increment", {"complete": False}),
    ],
    ids=["aborted", "joined late", "an interval unseen", "heuristic"],
)
def test_a_broken_batch_teaches_nothing(name, trouble):
    law, spared = build(name), build(name)
    assert bake(law) == bake(spared)
    bake(law, rate=0.1, **trouble)
    assert law.export_memory() == spared.export_memory()
    assert bake(law, rate=0.4) == bake(spared, rate=0.4)


def test_the_heuristic_stops_at_its_tolerance_or_its_limit():
    law = build("fixed_increment", tolerance=40)
    assert [bake(law)[0] for _ in range(4)] == [12, 14, 14, 14]
    law = build("fixed_increment", limits=[0, 13])
    assert [bake(law)[0] for _ in range(3)] == [12, 13, 13]
    assert law._notes == ["crust falls short, and the profile can go no further"]


@pytest.mark.parametrize("name", LAWS)
def test_a_restored_law_goes_on_exactly_as_the_first(name):
    law = build(name)
    for rate in np.random.default_rng(1).uniform(0.3, 0.6, BATCHES_KEPT + 3).tolist():
        restored = build(name)
        restored.import_memory(json.loads(json.dumps(law.export_memory(), allow_nan=False)))
        assert bake(restored, rate) == bake(law, rate)
        assert restored.export_memory() == law.export_memory()


def test_a_long_campaign_keeps_a_small_memory_and_can_still_learn():
    law = build()
    for _ in range(500):
        bake(law)
    assert len(law.export_memory()["batches"]) == BATCHES_KEPT
    profiles = [bake(law, rate=0.4) for _ in range(20)]
    assert profiles[-1] == pytest.approx([25] * 3, abs=0.05)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ({"format": 2}, "damaged.*format"),
        ({"batches": None}, "damaged.*batches"),
        ({"profile": [10, float("nan"), 10]}, "damaged.*profile.1"),
        ({"profile": [10, "10", 10]}, "damaged.*profile.1"),
        ({"profile": [10, 10]}, "intervals are not these 3"),
        ({"profile": [10, 10, 51]}, "beyond the limits of 0 to 50"),
        ({"edges": [0, 5, 8, 12]}, "intervals are not these 3 in 12 s"),
        ({"measurement": "crumb"}, "learnt for crumb by heat, not for crust by heat"),
        ({"batches": [{"inputs": [1, 2], "outputs": [1, 2, 3]}]}, "must have 3 intervals"),
        ({"batches": [{"inputs": [1, 2, 3], "outputs": [1, 2, 1e300]}]}, "damaged.*outputs"),
        ({"surplus": 1}, "damaged.*surplus"),
    ],
)
def test_a_damaged_memory_is_refused_and_changes_nothing(damage, words):
    law = build()
    bake(law)
    memory = copy.deepcopy(law.export_memory())
    with pytest.raises(ValueError, match=words):
        law.import_memory(memory | {"profile": [11] * 3} | damage)
    assert law.export_memory() == memory


@pytest.mark.parametrize(("name", "other"), [list(LAWS), list(LAWS)[::-1]])
def test_what_is_not_this_laws_memory_is_refused(name, other):
    for memory in ({}, [], None, build(other).export_memory()):
        with pytest.raises(ValueError, match="damaged, or another law's"):
            build(name).import_memory(memory)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"actuator": None}, "needs either plan"),
        ({"plan": "crust"}, "and not both"),
        ({"intervals": 13}, "intervals: must be at most 12"),
        ({"initial": [1, 2]}, "initial: has 2 values, but intervals is 3"),
        ({"initial": 60}, "initial: must lie within the limits, 0 to 50"),
        ({"limits": [0, 60]}, "limits: must lie within the range of heat"),
        ({"step_limits": [1, 2]}, "step_limits: must include 0"),
        ({"output_weights": 0}, "output_weights: must not all be 0"),
        (
            {"model": "ideal_transesterifiction"},
            "model: .*did you mean 'ideal_transesterification'",
        ),
        (
            {"model": "ideal_transesterification"},
            "model_actuator: the model has no actuator 'heat'",
        ),
        ({"parameters": {"rat": 1}}, "parameters: .* no parameter 'rat'; did you mean 'rate'"),
        ({"parameters": {"rate": "1"}}, "parameters.rate: .*number"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ScenarioError, match=words):
        build(**settings)


def test_a_run_without_batches_is_refused():
    law = COMMON | LAWS["fixed_increment"] | {"measurement": "top_temperature"}
    endless = {
        "plant": {"model": "rd_column"},
        "setpoints": {"top_temperature": 64},
        "controllers": [law | {"actuator": "reboiler_duty"}],
    }
    with pytest.raises(ScenarioError, match=r"clock\.duration is needed"):
        load_scenario(endless).build_laws()
