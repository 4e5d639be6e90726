"""Explicit and online MPC of the jacketed reactor. Check values: an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.core.setpoint_profile import SetpointProfile
from plantloop.experiments.studies.papers import _gupta_2022_cases as cases
from plantloop.experiments.studies.papers._gupta_2022_plots import corners
from plantloop.scenario.loading import load_scenario

LAWS = ["explicit_mpc", "online_mpc"]
LEVELS = [338, 353, 368, 383.15]


def build(law="explicit_mpc", **settings):
    changes = [(f"controllers.temperature.{key}", value) for key, value in settings.items()]
    return load_scenario(cases.nominal_batch(law), changes).build_laws()["temperature"]


def sample(reactor, jacket, setpoint=338.0, final=None, index=0):
    measurements = {"reactor_temperature": reactor, "jacket_temperature": jacket}
    profiles = {
        "reactor_temperature": SetpointProfile([(5000, setpoint), (6000, final or setpoint)])
    }
    setpoints = {"reactor_temperature": setpoint}
    return Sample(1, index, 30.0 * index, measurements, setpoints, {}, profiles)


def flows(law, *state, **more):
    law.start(first := sample(*state, **more))
    return list(law.step(first).values())


def test_the_linear_model():
    transition, gain = build().settings.model.linearise(338, 30)
    np.testing.assert_allclose(transition, [[0.940140, 0.059860], [0.400197, 0.599803]], atol=1e-6)
    np.testing.assert_allclose(gain[:, 0], [-0.445196, -10.520479], atol=1e-6)


@pytest.mark.parametrize("name", LAWS)
def test_the_check_moves(name):
    law = build(name)
    law.linearise(338)
    states = np.array([(1, 0), (5, -12), (-10, 40), (-15, -15)], dtype=float)
    expected = [0.230171, 0.822922, -1.208601, -2]
    assert [law.first_move(state) for state in states] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("level", LEVELS)
def test_seven_regions_tile_the_states(level):
    regions = cases.critical_regions(level).regions
    assert len(regions) == 7
    polygons = [corners(region).T for region in regions]
    areas = [(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 for x, y in polygons]
    assert min(areas) > 0
    assert sum(areas) == pytest.approx(200**2, rel=1e-9)


def test_each_step_of_horizon_adds_two_regions():
    counts = [len(cases.critical_regions(338, horizon).regions) for horizon in (1, 2, 3, 4)]
    assert counts == [3, 5, 7, 9]


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(
    "settings",
    [{}, {"actuators": ["coolant_flow"]}, {"prediction_horizon": 5, "input_weight": 0.1}],
    ids=["shipped", "cooling only", "long and tight"],
)
def test_explicit_moves_equal_online_moves(level, settings):
    explicit, online = (build(name, **settings) for name in LAWS)
    explicit.linearise(level)
    online.linearise(level)
    states = np.random.default_rng(5).uniform(-1, 1, (3, 200, 2)) * [[[3]], [[20]], [[100]]]
    states = states.reshape(-1, 2)
    moves = [[law.first_move(state) for state in states] for law in (explicit, online)]
    np.testing.assert_allclose(*moves, rtol=0, atol=1e-6)
    assert len({explicit.table.locate(state).active for state in states}) >= 5


def test_both_hold_a_nominal_batch_alike():
    explicit, online = (simulate(cases.nominal_batch(name)) for name in LAWS)
    assert explicit["fame"][-1] == pytest.approx(0.8948, abs=0.001)
    assert np.sqrt(np.mean((explicit["reactor_temperature_true"] - 338) ** 2)) <= 0.7
    for tag in ("coolant_flow", "heating_flow"):
        np.testing.assert_allclose(explicit[tag], online[tag], rtol=0, atol=1e-6)
    assert not (explicit["coolant_flow"] * explicit["heating_flow"]).any()


def test_a_negative_move_becomes_the_hot_flow_with_as_much_heat():
    law = build()
    hot_flow = 1.208601 * (338 - 293.15) / (393.15 - 348)
    assert flows(law, 339, 338) == pytest.approx([0.230171, 0], abs=1e-6)
    assert flows(law, 323, 323) == pytest.approx([0, 2 * (338 - 293.15) / (393.15 - 323)])
    move = law.first_move(np.array([-5.0, 10]))
    assert flows(law, 333, 348) == pytest.approx([0, hot_flow * move / -1.208601])
    assert flows(law, 318, 393.15) == [0, 2]


def test_it_linearises_where_the_batch_will_end_even_when_joining_late():
    law, expected = build(), build()
    expected.linearise(368)
    move = expected.first_move(np.array([1.0, 0]))
    assert flows(law, 339, 338, final=368, index=77) == [move, 0]
    assert move != pytest.approx(0.230171, abs=0.01)


def test_it_follows_a_large_change_of_set_point_in_a_run():
    change = {"at": 1500, "setpoints": {"reactor_temperature": 375}}
    changes = {"setpoints.reactor_temperature": 300, "events": [change]}
    run = simulate(cases.nominal_batch("explicit_mpc"), overrides=changes)
    assert np.abs(run["reactor_temperature_true"][-50:] - 375).max() < 1.5


@pytest.mark.parametrize("setpoint", [293.15, 280])
def test_a_set_point_that_the_coolant_cannot_reach_still_means_cooling(setpoint):
    assert flows(build(), 338, 338, setpoint=setpoint) == [2, 0]


@pytest.mark.parametrize(("reactor", "expected"), [(345, [2, 0]), (330, [0, 0])])
def test_without_a_solution_it_never_heats_and_says_so(reactor, expected):
    law = build("online_mpc")
    assert flows(law, reactor, 1e300) == expected
    assert "no move was found" in law._notes[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"prediction_horizon": 7}, "prediction_horizon: must be at most 6"),
        ({"limits": [-2, 3]}, "limits: must start at or below 0, and end between 0 and 2"),
        ({"limits": [-np.inf, 2]}, "limits: must be given, and finite"),
        ({"limits": [-1, 2], "actuators": ["coolant_flow"]}, "at 0 without a hot flow"),
        ({"output_weights": [0, 0]}, "output_weights: must not both be 0"),
        ({"model.heating_temperature": None}, "model.heating_temperature: is needed"),
        ({"model.heating_temperature": 120}, "must be above coolant_temperature"),
        ({"measurements": ["reactor_temperature"] * 2}, "the vessel's and the jacket's"),
        ({"model.jacket_mas": 1}, "did you mean 'jacket_mass'"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ScenarioError, match=words):
        build(**settings)
