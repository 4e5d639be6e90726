"""The linearisation and the quadratic program, each against a calculation of another kind."""

import numpy as np
import pytest
from scipy.optimize import minimize

from plantloop.controllers.mpc.batch import planner
from plantloop.controllers.mpc.batch.learning import smooth
from plantloop.controllers.mpc.batch.planner import (
    BatchPlanner,
    BatchPrediction,
    BatchTuning,
    reachable_inputs,
)
from plantloop.controllers.solvers.qp import QuadraticProgram
from plantloop.models.nominal import NominalModel
from plantloop.models.plants.semibatch_reactor import SemibatchParameters, SemibatchReactor

INF = np.inf


@pytest.fixture(scope="module")
def model():
    tags = ["temperature", "concentration"], ["valve_opening", "feed_rate"]
    return NominalModel(SemibatchReactor(SemibatchParameters()), *tags, 15)


def test_the_first_moves_gain_and_its_contraction(model):
    gain = model.linearise(model.run(np.array([[40.0, 1]]))).dynamic_matrix(0, 1, 1)
    np.testing.assert_allclose(gain, [[-4.79963e-3, 2.02367e-2], [1.08188e-5, 1.39791e-2]], 1e-5)
    weights, curvature = np.array([1e-4, 0.01296]), gain.T @ np.diag([1, 50]) @ gain
    iteration = np.linalg.solve(curvature + np.diag(weights), np.diag(weights))
    contraction = np.linalg.norm(np.diag(weights**0.5) @ iteration @ np.diag(weights**-0.5), 2)
    papers_bound = 1 / (1 + np.linalg.eigvalsh(curvature)[0] / weights.max())
    assert contraction == pytest.approx(0.82002, abs=1e-5)
    assert papers_bound == pytest.approx(0.99829, abs=1e-5)


def test_the_dynamic_matrix_predicts_a_small_held_change(model):
    inputs = np.column_stack((np.linspace(20, 60, 30), np.linspace(2, 0, 30)))
    course = model.run(inputs)
    change = np.array([[0.02, -0.001], [-0.03, 0.002], [0.01, 0.001]])
    moved = inputs[18:] + change[np.minimum(np.arange(12), 2)]
    response = model.run(moved, 18, course.states[18]).outputs[1:] - course.outputs[19:]
    predicted = model.linearise(course).dynamic_matrix(18, 12, 3) @ change.T.ravel()
    np.testing.assert_allclose(predicted, response.T.ravel(), rtol=5e-3, atol=1e-8)


def test_smoothing_has_no_lag_and_removes_a_ripple():
    np.testing.assert_array_equal(smooth(np.array([0.0, 0, 4, 0, 8])), [0, 1, 2, 3, 6])
    np.testing.assert_array_equal(smooth(np.array([1.0, -1, 1, -1, 1]))[1:-1], 0)


def random_problem(seed):
    """Two outputs and inputs, three moves and six predictions; every kind of limit can bind."""
    random = np.random.default_rng(seed)
    tuning = BatchTuning(
        output_weights=np.array([1.0, 3]),
        move_weights=np.array([0.1, 0.4]),
        output_limits=np.array([[-INF, 1.5], [-1.5, 1.5]]),
        limits=np.array([[-0.7, 0.7], [-0.6, INF]]),
        move_limits=np.array([0.6, 0.5]),
    )
    prediction = BatchPrediction(
        free=random.normal(size=(6, 2)),
        dynamic=random.normal(size=(12, 6)),
        base=random.uniform(-0.3, 0.3, size=(3, 2)),
        weighted=np.eye(3) - (seed % 2) * np.eye(3, k=-1),
        reach=np.array([0.5, 0.6]),
    )
    counted = np.arange(6)[:, None] < [4, 6]
    return tuning, prediction, 2 * random.normal(size=(6, 2)), counted, random.uniform(-0.2, 0.2, 2)


def by_slsqp(tuning, prediction, targets, counted, previous):
    def parts(unknowns):
        change, slack = unknowns[:6].reshape(2, 3).T, unknowns[6:]
        return change, prediction.free + (prediction.dynamic @ unknowns[:6]).reshape(2, 6).T, slack

    def cost(unknowns):
        change, readings, slack = parts(unknowns)
        tracking = (counted * (readings - targets) ** 2).sum(axis=0) + 1000 * slack**2
        effort = ((prediction.weighted @ change) ** 2).sum(axis=0)
        return (tracking @ tuning.output_weights + effort @ tuning.move_weights) / 1000

    def margins(unknowns):
        change, readings, slack = parts(unknowns)
        plan = prediction.base + change
        steps = np.diff(np.vstack((previous, plan)), axis=0)
        each = [
            (readings + slack - tuning.output_limits[:, 0])[counted],
            (tuning.output_limits[:, 1] + slack - readings)[counted],
            plan - tuning.limits[:, 0],
            tuning.limits[:, 1] - plan,
            *(tuning.move_limits + sign * steps for sign in (1, -1)),
            *(prediction.reach + sign * change for sign in (1, -1)),
        ]
        return np.minimum(np.concatenate([part.ravel() for part in each]), 100)

    best = minimize(
        cost,
        np.zeros(8),
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert best.success
    return prediction.base[0] + parts(best.x)[0][0]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("osqp_gives_up", [False, True])
def test_the_plan_is_that_of_another_solver(monkeypatch, osqp_gives_up, seed):
    if osqp_gives_up:
        monkeypatch.setattr(QuadraticProgram, "solve", lambda *_: None)
    else:
        monkeypatch.delattr(planner, "ActiveSetQp")
    tuning, *problem = random_problem(seed)
    move = BatchPlanner(tuning).first_move(*problem)
    np.testing.assert_allclose(move, by_slsqp(tuning, *problem), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_plan_does_not_depend_on_an_inputs_unit(unit):
    tuning, prediction, targets, counted, previous = random_problem(0)
    scale = np.array([unit, 1])
    rescaled = BatchPlanner(
        BatchTuning(
            tuning.output_weights,
            tuning.move_weights / scale**2,
            tuning.output_limits,
            tuning.limits * scale[:, None],
            tuning.move_limits * scale,
        )
    ).first_move(
        BatchPrediction(
            prediction.free,
            prediction.dynamic / np.repeat(scale, 3),
            prediction.base * scale,
            prediction.weighted,
            prediction.reach * scale,
        ),
        targets,
        counted,
        previous * scale,
    )
    expected = BatchPlanner(tuning).first_move(prediction, targets, counted, previous)
    np.testing.assert_allclose(rescaled / scale, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("previous", "lowest", "highest"),
    [
        (None, [10, 10, 10], [30, 30, 30]),
        (15, [10, 10, 10], [25, 30, 30]),
        (55, [45, 35, 25], [45, 35, 30]),  # the move limit outranks the batch limit
        (100, [80, 70, 60], [80, 70, 60]),  # and the limits outrank both
    ],
)
def test_contradicting_constraints_give_way_in_order(previous, lowest, highest):
    one = np.ones(1)
    tuning = BatchTuning(one, one, np.array([[-INF, INF]]), np.array([[0, 80]]), 10 * one)
    applied = None if previous is None else previous * one
    low, high = reachable_inputs(tuning, np.full((3, 1), 20.0), 10 * one, applied)
    assert (low.ravel().tolist(), high.ravel().tolist()) == (lowest, highest)
