"""All linear model-based laws: the warning of an unstable loop, and coarse outputs."""

from collections import Counter

import numpy as np
import pytest

from plantloop import simulate
from plantloop.controllers.common.stability import UNSTABLE
from plantloop.controllers.laws.decoupled_pid import DecoupledPid
from plantloop.controllers.laws.dmc import Dmc
from plantloop.controllers.laws.nlgpc import Nlgpc
from plantloop.core.errors import ScenarioError
from plantloop.experiments.studies.papers._cagatay_2022_cases import table_8_cases

from support.paired import CHANNELS, build, close_loop, model


def random_channels(random):
    """Return four lags with dead time. Many have an inverse response, or a poor pairing."""
    return {
        (y, u): (
            np.poly(random.uniform(0, 0.8, 2)).tolist(),
            [0.0] * random.integers(2)
            + (random.normal(0.5, 0.5, 2) / (1 + (y[1] != u[1]))).tolist(),
        )
        for y, u in CHANNELS
    }


def horizons(random):
    return {
        "prediction_horizon": int(random.integers(2, 8)),
        "control_horizon": int(random.integers(1, 3)),
        "move_weights": (10 ** random.uniform(-2, 1, 2)).tolist(),
    }


def gains(random):
    tuning = {"gains": random.uniform(0, 0.25, 2).tolist(), "integral_times": [12, 12]}
    return tuning | {"derivative_times": random.uniform(0, 2, 2).tolist()}


LAWS = {
    "nlgpc": (Nlgpc, horizons, {}),
    "nlgpc, not decoupled": (Nlgpc, horizons, {"decoupled": False}),
    "dmc": (Dmc, horizons, {"output_weights": [1, 3]}),
    "inverted pid": (DecoupledPid, gains, {}),
    "forward pid": (DecoupledPid, gains, {"form": "forward"}),
}


def warns(law):
    return any(note.startswith(UNSTABLE) for note in law._notes)


@pytest.mark.parametrize("name", LAWS)
def test_it_warns_exactly_if_the_loop_grows(name):
    kind, tuning, settings = LAWS[name]
    random, outcomes = np.random.default_rng(5), Counter()
    while min(outcomes[True], outcomes[False]) < 5:
        channels = random_channels(random)
        try:
            law = build(kind, model=model(channels), **tuning(random), **settings)
        except ScenarioError:
            continue
        _, inputs = close_loop(law, [[1, 0.3]] * 120, channels=channels)
        moves = abs(np.diff(inputs, axis=0))
        growth = moves[90:].max() / max(moves[30:60].max(), 1e-6)
        if not 0.2 < growth < 5:
            assert warns(law) == (growth > 1), channels
            outcomes[growth > 1] += 1


@pytest.mark.parametrize(("weight", "is_unstable"), [(0.1, False), (1e4, True)])
def test_an_unstable_process_is_no_reason_for_a_warning_if_the_law_holds_it(weight, is_unstable):
    channels = {("y1", "u1"): ([1, -1.1], [0.5])}
    tags = {"measurements": ["y1"], "actuators": ["u1"], "model": model(channels)}
    law = build(Nlgpc, **tags, prediction_horizon=5, move_weights=[weight])
    outputs, _ = close_loop(law, [[1]] * 150, channels=channels)
    assert warns(law) == is_unstable == (abs(outputs[-20:] - 1).max() > 0.01)


@pytest.mark.parametrize("name", table_8_cases())
def test_of_the_papers_controllers_those_that_are_unstable_as_printed_warn_at_the_start(name):
    result = simulate(table_8_cases()[name], overrides={"clock.duration": 2})
    warned_at = [event.sample for event in result.events if UNSTABLE in event.message]
    # The PID settles on the plant only through b11_offset, which its own model does not have.
    assert warned_at == ([0] if name in ("non-decoupled NLGPC", "decoupled PID") else [])


GENTLE = {"prediction_horizon": 10, "control_horizon": 2, "move_weights": [100, 100]}


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (Nlgpc, GENTLE),
        (Dmc, GENTLE | {"output_weights": [1, 1]}),
        (Dmc, GENTLE | {"output_weights": [1, 1], "constrained": True, "move_limits": [0.1, 0.1]}),
        (DecoupledPid, {"gains": [0.1, 0.05], "integral_times": [8, 8]}),
    ],
)
def test_moves_smaller_than_an_outputs_step_add_up(kind, settings):
    outputs, inputs = close_loop(build(kind, **settings), [[0.6, 0.9]] * 500, step=0.5)
    assert not (inputs % 0.5).any()
    assert outputs[100:].mean(axis=0) == pytest.approx([0.6, 0.9], abs=0.03)
