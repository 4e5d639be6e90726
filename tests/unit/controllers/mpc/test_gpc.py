import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from plantloop.controllers.mpc.gpc.controller import first_move_gain
from plantloop.controllers.mpc.gpc.prediction import GpcPredictor, solve_diophantine
from plantloop.models.identified import Polynomials

POLYNOMIALS = st.lists(st.floats(-0.9, 0.9), max_size=4).map(lambda r: np.atleast_1d(np.poly(r)))


def test_the_diophantine_recursion_matches_long_division():
    channel = Polynomials(np.array([1, -0.8]), np.array([0.4, 0.6]), np.array([1, -0.5]))
    g, f, h = solve_diophantine(channel, 3)
    assert g == pytest.approx([0.4, 1.32, 2.056])
    assert f[2] == pytest.approx([1.732, -1.232])
    assert h[2] == pytest.approx([1.952])


@given(POLYNOMIALS, POLYNOMIALS, POLYNOMIALS)
def test_the_free_response_is_the_future_without_more_moves_or_noise(a, b, c):
    moves, noise = np.pad(np.random.default_rng(0).normal(size=(2, 20)), ((0, 0), (0, 8)))
    integrating = np.convolve(a, [1, -1])
    outputs = lfilter(b, integrating, moves) + lfilter(c, integrating, noise)
    predictor = GpcPredictor(Polynomials(a, b, c), 8)
    for output, move in zip(outputs[:20], moves[:20], strict=True):
        predictor.update(output, move)
    np.testing.assert_allclose(predictor.free_response(), outputs[20:], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_each_loops_moves_are_its_best_reply_to_the_others_in_any_unit(unit):
    random, weights = np.random.default_rng(1), [0.5, 2.0]
    responses = {(i, j): random.random(6) * (1 if i == j else 0.2) for i in (0, 1) for j in (0, 1)}
    matrices = {pair: toeplitz(each, np.zeros(3)) for pair, each in responses.items()}
    errors, moves = random.normal(size=(2, 6)), np.zeros((2, 3))
    for i in [0, 1] * 50:
        stacked = np.vstack([matrices[i, i], np.sqrt(weights[i]) * np.eye(3)])
        left = np.pad(errors[i] - matrices[i, 1 - i] @ moves[1 - i], (0, 3))
        moves[i] = np.linalg.lstsq(stacked, left)[0]

    scaled = {pair: each * unit ** pair[1] for pair, each in responses.items()}
    gain = first_move_gain(scaled, [weights[0], weights[1] * unit**2], 3)
    np.testing.assert_allclose(gain @ errors.ravel() * [1, unit], moves[:, 0], rtol=1e-9)
