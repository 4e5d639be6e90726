"""The network, its filter and the two solvers, each against a plain calculation."""

from dataclasses import replace

import numpy as np
import pytest

from plantloop.controllers.mpc.neural.moves import MoveProblem, filtered_move
from plantloop.controllers.mpc.neural.network import NetworkSettings, NeuralNetwork
from plantloop.controllers.mpc.neural.sqp import optimal_move


def fresh_network(**changes):
    settings = {
        "input_range": [255, 455],
        "output_range": [5, 705],
        "initial_covariance": 1e-10,
        "process_noise": 8e-16,
        "measurement_noise": 5e-17,
    }
    return NeuralNetwork(NetworkSettings(**settings | changes))


@pytest.fixture
def crooked():
    """A network far from linear, with no two weights alike."""
    network = fresh_network()
    network.weights = np.random.default_rng(1).uniform(-0.5, 0.5, 13).tolist()
    return network


def test_the_initial_weights():
    units = [weight for bias in (-1, 0, 1) for weight in (0.099, 0.001, bias, 1.7768)]
    assert fresh_network().weights == pytest.approx([*units, -2.6652], abs=1e-4)


def test_any_scaling_starts_as_the_same_lag():
    network = fresh_network(input_range=[0, 120], output_range=[-100, 500])
    assert network.forecast(61, 50, 1).outputs == pytest.approx([0.99 * 61 + 0.01 * 50], abs=2e-3)


def test_the_gradient_by_the_weights_agrees_with_finite_differences(crooked):
    inputs, weights = (340.0, 372.0), np.array(crooked.weights)
    predicted, gradient = crooked.linearise(inputs)
    assert crooked.forecast(*inputs, 1).outputs == pytest.approx([predicted], rel=1e-14)

    def output(shift):
        crooked.weights = (weights + shift).tolist()
        return crooked.linearise(inputs)[0]

    differences = [(output(step) - output(-step)) / 2e-6 for step in 1e-6 * np.eye(13)]
    assert gradient == pytest.approx(differences, rel=1e-6)


def test_the_sensitivities_agree_with_finite_differences(crooked):
    for network in (crooked, fresh_network()):
        above, below = (network.forecast(340, 372 + shift, 12).outputs for shift in (1e-3, -1e-3))
        differences = np.subtract(above, below) / 2e-3
        assert network.forecast(340, 372, 12).sensitivities == pytest.approx(differences, rel=1e-6)


def test_learning_finds_a_gain_three_times_the_initial_one():
    network, output = fresh_network(), 355.0
    for held in np.random.default_rng(2).uniform(345, 365, 300):
        outcome = 0.97 * output + 0.03 * held
        network.learn((output, held), outcome)
        output = outcome
    assert network.forecast(355, 360, 1).sensitivities == pytest.approx([0.03], rel=0.02)
    assert network.forecast(355, 360, 1).outputs == pytest.approx([355.15], abs=5e-3)


def problem_at(temperature, **changes):
    network = fresh_network()
    problem = MoveProblem(
        forecast=lambda value: network.forecast(temperature, value, 10),
        targets=[355.382] * 10,
        previous=350.0,
        limits=(280.0, 400.0),
        move_weight=0.0023,
        output_margin=5 / 9,
        terminal_margin=0.05,
    )
    return replace(problem, **changes)


def by_matrices(problem, variance, noise, iterations):
    """The paper's equations with their N by N matrices."""
    value, weight, targets = problem.previous, problem.move_weight, np.array(problem.targets)
    scatter = np.eye(len(targets) - 1)
    for iteration in range(1, iterations + 1):
        before, variance = value, variance + noise
        outputs, slopes = map(np.array, problem.forecast(value))
        errors, slopes = (targets - outputs)[:-1], slopes[:-1]
        scatter += (np.outer(errors, errors) - scatter) / (iteration + 1)
        innovation = variance * np.outer(slopes, slopes) + scatter
        gain = variance / (1 + weight) * np.linalg.solve(innovation, slopes)
        value += gain @ errors
        variance *= 1 - (1 + weight / (1 + weight)) * gain @ slopes
        outputs, slopes = problem.forecast(value)
        for place, margin in ((0, problem.output_margin), (-1, problem.terminal_margin)):
            nearest = np.clip(outputs[place], targets[place] - margin, targets[place] + margin)
            if nearest != outputs[place]:
                value, variance = value + 1e-5 * (nearest - outputs[place]) / slopes[place], 0
        if not 280 < value < 400 or np.abs(errors).mean() < 1e-3 or abs(value - before) < 1e-6:
            break
    return np.clip(value, 280, 400), max(variance, 0)


@pytest.mark.parametrize("temperature", [340, 354.6, 355.38, 355.45, 356.2, 370])
@pytest.mark.parametrize("iterations", [1, 30])
def test_the_filtered_move_is_that_of_the_papers_matrices(temperature, iterations):
    arguments = problem_at(temperature), 3, 10, iterations
    assert filtered_move(*arguments) == pytest.approx(by_matrices(*arguments), rel=1e-9)


def best_on_a_grid(problem, within_margins):
    values = np.arange(330, 380, 0.01)
    errors = problem.targets - np.array([problem.forecast(value).outputs for value in values])
    costs = (errors[:, :-1] ** 2).sum(1) + problem.move_weight * (values - problem.previous) ** 2
    if within_margins:
        costs[np.abs(errors[:, -1]) > problem.terminal_margin] = np.inf
    return values[costs.argmin()]


def test_sqp_finds_the_best_move_on_the_terminal_margin():
    problem = problem_at(355.0)
    best = best_on_a_grid(problem, True)
    assert abs(best - best_on_a_grid(problem, False)) > 0.1
    assert optimal_move(problem, 30) == (pytest.approx(best, abs=0.011), True)


def test_sqp_drops_margins_that_no_move_can_keep():
    problem = problem_at(354.5)
    best = best_on_a_grid(problem, False)
    assert optimal_move(problem, 30) == (pytest.approx(best, abs=0.011), False)
    assert optimal_move(problem_at(340), 30) == (pytest.approx(400), False)
