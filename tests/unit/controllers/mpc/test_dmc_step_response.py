import numpy as np
import pytest

from plantloop.controllers.mpc.dmc.step_response import StepResponsePredictor, dynamic_matrix

RESPONSE = np.random.default_rng(0).normal(size=(6, 3, 2))


def superpose(moves, sample):
    """The outputs at a sample, from rest, after a move at each of the samples 0, 1, ..."""
    ages = (min(sample - at, len(RESPONSE)) for at in range(sample))
    return sum((RESPONSE[age - 1] @ move for age, move in zip(ages, moves, strict=False)), 0)


@pytest.mark.parametrize("horizon", [4, 6, 9])
def test_the_dynamic_matrix_superposes_step_responses(horizon):
    moves = np.random.default_rng(1).normal(size=(3, 2))
    expected = np.array([superpose(moves, sample) for sample in range(1, horizon + 1)])
    predicted = dynamic_matrix(RESPONSE, horizon, 3) @ moves.T.ravel()
    assert predicted == pytest.approx(expected.T.ravel())


def test_the_predictor_follows_moves_and_a_constant_disturbance():
    moves = np.random.default_rng(2).normal(size=(10, 2))
    predictor = StepResponsePredictor(RESPONSE, np.zeros(3))
    for sample, move in enumerate(moves, start=1):
        predictor.advance(move)
        predictor.correct(superpose(moves, sample) + 5)
    expected = np.array([superpose(moves, sample) + 5 for sample in range(11, 19)])
    assert predictor.free_response(8) == pytest.approx(expected)
    assert predictor.steady_state == pytest.approx(expected[-1])


@pytest.mark.parametrize("gap", [3, 50])
def test_a_gap_is_so_many_samples_without_a_move(gap):
    move = np.array([1.0, -2.0])
    predictor = StepResponsePredictor(RESPONSE, np.zeros(3))
    predictor.advance(move, gap)
    predictor.correct(superpose([move], gap))
    expected = np.array([superpose([move], gap + ahead) for ahead in (1, 2)])
    assert predictor.free_response(2) == pytest.approx(expected)


def test_a_nominal_trajectory_is_corrected_through_a_filter():
    course = np.arange(21.0).reshape(7, 3)
    predictor = StepResponsePredictor(RESPONSE, course)
    predictor.correct(course[0] + 1, gain=0.5)
    predictor.advance(np.zeros(2))
    predictor.correct(course[1] + 1, gain=0.5)
    assert predictor.free_response(5) == pytest.approx(course[2:] + 0.75)
