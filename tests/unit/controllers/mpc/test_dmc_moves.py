from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from plantloop.controllers.mpc.dmc.moves import MOVES_FAILED, DmcTuning, MovePlanner
from plantloop.controllers.mpc.dmc.targets import SteadyStateTargets

AHEAD, MOVES = 8, 3
LAGS = 1 - np.array([[0.5, 0.7], [0.8, 0.3], [0.6, 0.6]]) ** np.arange(1, 13)[:, None, None]
RESPONSE = LAGS * [[1, -0.5], [0.4, 2], [-1, 0.3]]
TUNING = DmcTuning(
    AHEAD,
    MOVES,
    output_weights=np.array([1, 2, 0.5]),
    input_weights=np.array([0.3, 0.1]),
    move_weights=np.array([0.2, 0.4]),
    limit_weights=np.array([50.0, 80, 20]),
    input_limits=np.array([[-1, -np.inf], [0.7, 1]]),
    move_limits=np.array([0.6, 0.4]),
    constrained=True,
    iterations=10_000,
)
OUTPUT_LIMITS = np.array([[-0.5, -np.inf, -0.6], [0.5, 0.8, np.inf]])


def problem(seed):
    random = np.random.default_rng(seed)
    free = np.linspace(*random.normal(0, 0.5, (2, 3)), AHEAD)
    return (
        random.uniform(-0.5, 0.5, 2),
        free,
        SteadyStateTargets(random.normal(size=2), random.normal(size=3)),
    )


def by_slsqp(applied, free, targets, constrained):
    """The same problem, written out step by step for a general solver."""

    def unpack(x):
        moves, slacks = x[:-3].reshape(MOVES, 2), x[-3:]
        outputs = free.copy()
        for at, move in enumerate(moves):
            outputs[at:] += RESPONSE[: AHEAD - at] @ move
        return moves, applied + moves.cumsum(axis=0), outputs, slacks

    def cost(x):
        moves, inputs, outputs, slacks = unpack(x)
        return (
            np.sum(TUNING.output_weights * (outputs - targets.outputs) ** 2)
            + np.sum(TUNING.input_weights * (inputs - targets.inputs) ** 2)
            + np.sum(TUNING.move_weights * moves**2)
            + np.sum(TUNING.limit_weights * slacks**2)
        ) / 100

    def room(x):
        moves, inputs, outputs, slacks = unpack(x)
        each = (
            *(TUNING.move_limits - moves, TUNING.move_limits + moves),
            *(inputs - TUNING.input_limits[0], TUNING.input_limits[1] - inputs),
            *(outputs - OUTPUT_LIMITS[0] + slacks, OUTPUT_LIMITS[1] + slacks - outputs),
        )
        return np.minimum(np.concatenate(each, axis=None), 100)

    constraints = [{"type": "ineq", "fun": room}] if constrained else []
    start = np.zeros(2 * MOVES + 3)
    found = minimize(cost, start, method="SLSQP", constraints=constraints, tol=1e-13)
    assert found.success
    move = np.clip(found.x[:2], -TUNING.move_limits, TUNING.move_limits)
    return np.clip(applied + move, *TUNING.input_limits)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_first_move_is_that_of_a_general_solver(constrained):
    notes = []
    planner = MovePlanner(RESPONSE, replace(TUNING, constrained=constrained), notes.append)
    for seed in range(10):
        found = planner.next_inputs(*problem(seed), OUTPUT_LIMITS)
        assert found == pytest.approx(by_slsqp(*problem(seed), constrained), abs=1e-3)
    assert notes == []


@pytest.mark.parametrize(("inputs", "outputs"), [(1e-6, 1e5), (1e4, 1e-7)])
def test_the_plants_units_do_not_matter(inputs, outputs):
    tuning = replace(
        TUNING,
        output_weights=TUNING.output_weights / outputs**2,
        limit_weights=TUNING.limit_weights / outputs**2,
        input_weights=TUNING.input_weights / inputs**2,
        move_weights=TUNING.move_weights / inputs**2,
        input_limits=TUNING.input_limits * inputs,
        move_limits=TUNING.move_limits * inputs,
    )
    plain = MovePlanner(RESPONSE, TUNING, pytest.fail)
    rescaled = MovePlanner(RESPONSE * outputs / inputs, tuning, pytest.fail)
    for applied, free, targets in map(problem, range(5)):
        found = rescaled.next_inputs(
            applied * inputs,
            free * outputs,
            SteadyStateTargets(targets.inputs * inputs, targets.outputs * outputs),
            OUTPUT_LIMITS * outputs,
        )
        expected = plain.next_inputs(applied, free, targets, OUTPUT_LIMITS)
        assert found / inputs == pytest.approx(expected, abs=1e-6)


def test_a_failed_qp_gives_the_clipped_unconstrained_move():
    notes = []
    starved = MovePlanner(RESPONSE, replace(TUNING, iterations=1), notes.append)
    for seed in range(5):
        found = starved.next_inputs(*problem(seed), OUTPUT_LIMITS)
        assert found == pytest.approx(by_slsqp(*problem(seed), constrained=False), abs=1e-3)
    assert set(notes) == {MOVES_FAILED}


def test_inputs_far_outside_their_limits_return_at_once():
    _, free, targets = problem(0)
    planner = MovePlanner(RESPONSE, TUNING, pytest.fail)
    found = planner.next_inputs(np.array([-4.0, 3]), free, targets, OUTPUT_LIMITS)
    assert found.tolist() == [-1, 1]
