"""The multiparametric solver on problems that have nothing to do with a reactor."""

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

from plantloop.controllers.mpc.explicit.regulator import discretise, regulator_problem
from plantloop.controllers.solvers.mpqp import ParametricQp, solve_parametric


def scalar_problem(constraints, bounds, bound_gain, hessian=1.0):
    """The z that is nearest to θ."""
    columns = (np.array(each, dtype=float)[:, None] for each in (constraints, bound_gain))
    rows, gain = columns
    return ParametricQp(np.array([[hessian]]), -np.eye(1), rows, np.array(bounds, float), gain)


def minimiser(table, parameter):
    parameter = np.atleast_1d(parameter).astype(float)
    region = table.locate(parameter)
    return None if region is None else region.gain @ parameter + region.bias


def solve_within(problem, reach):
    size = problem.gradient.shape[1]
    return solve_parametric(problem, np.full(size, -reach), np.full(size, reach))


def test_a_clip_has_three_regions_that_reach_beyond_the_box():
    table = solve_within(scalar_problem([1, -1], [1, 2], [0, 0]), 5)
    assert [region.active for region in table.regions] == [(), (0,), (1,)]
    found = [minimiser(table, each)[0] for each in (-50, -2, 0.3, 1, 50)]
    assert found == pytest.approx([-2, -2, 0.3, 1, 1])


def test_a_region_outside_the_box_is_not_tabled():
    table = solve_within(scalar_problem([1, -1], [1, 2], [0, 0]), 1.5)
    assert len(table.regions) == 2
    assert minimiser(table, -3) is None
    assert minimiser(table, np.nan) is None


def test_repeated_redundant_and_empty_constraints_do_no_harm():
    table = solve_within(scalar_problem([1, 2, 1, 0], [1, 2, 3, 4], [0, 0, 0, -1]), 5)
    assert [minimiser(table, each)[0] for each in (-4, 0.5, 3.9)] == pytest.approx([-4, 0.5, 1])
    assert minimiser(table, 4.1) is None  # the last row reads 0 ≤ 4 - θ


@pytest.mark.parametrize("seed", range(6))
def test_a_random_problem_is_solved_wherever_it_is_feasible(seed):
    random = np.random.default_rng(seed)
    size, parameters, rows = 2 + seed % 3, 1 + seed // 2, 7
    root = random.normal(size=(size, size))
    problem = ParametricQp(
        hessian=root @ root.T + 0.2 * np.eye(size),
        gradient=random.normal(size=(size, parameters)),
        constraints=random.normal(size=(rows, size)),
        bounds=random.uniform(0.2, 1.5, rows),
        bound_gain=0.5 * random.normal(size=(rows, parameters)),
    )
    table, solved = solve_within(problem, 3), 0
    for parameter in random.uniform(-3, 3, (60, parameters)):
        bounds = problem.bounds + problem.bound_gain @ parameter
        if (found := minimiser(table, parameter)) is None:
            assert (
                linprog(np.zeros(size), problem.constraints, bounds, bounds=(None, None)).status
                == 2
            )
            continue
        # The conditions of Karush, Kuhn and Tucker, which only the minimiser meets.
        slack = bounds - problem.constraints @ found
        gradient = problem.hessian @ found + problem.gradient @ parameter
        assert slack.min() > -1e-8
        assert nnls(problem.constraints.T * (slack < 1e-8), -gradient)[1] < 1e-7
        solved += 1
    assert solved >= 10


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (scalar_problem([1], [1], [0], hessian=0), "positive definite"),
        (scalar_problem([1, -1], [-1, -1], [0, 0]), "infeasible for every parameter"),
        (
            ParametricQp(np.eye(20), np.ones((20, 1)), np.eye(20), np.ones(20), np.zeros((20, 1))),
            "over 10000 active sets",
        ),
    ],
)
def test_what_cannot_be_tabled_is_refused(problem, words):
    with pytest.raises(ValueError, match=words):
        solve_within(problem, 5)


def test_a_regulator_off_its_limits_is_that_of_the_infinite_horizon():
    dynamics = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1.0]])
    transition, gain = discretise(dynamics, np.array([[0, 1], [0, 0], [1.0, 0]]), 0.5)
    weights = np.diag([1.0, 3])
    cost = np.eye(3)
    for _ in range(500):
        feedback = np.linalg.solve(weights + gain.T @ cost @ gain, gain.T @ cost @ transition)
        cost = np.eye(3) + transition.T @ cost @ (transition - gain @ feedback)
    limits = (np.array([-1.0, -2]), np.array([3.0, 4]))
    table = solve_within(regulator_problem(transition, gain, np.eye(3), weights, 2, limits), 100)
    np.testing.assert_allclose(table.locate(np.zeros(3)).gain[:2], -feedback, atol=1e-9)
    assert minimiser(table, [90, 0, 0]) == pytest.approx([-1, -2, -1, -2])
    assert minimiser(table, [-90, 0, 0]) == pytest.approx([3, 4, 3, 4])
