import numpy as np
import pytest

from plantloop.controllers.solvers.active_set_qp import ActiveSetQp
from plantloop.controllers.solvers.qp import QuadraticProgram

ONES = np.ones(2)


def box(**options):
    """The point of a box that is nearest to -gradient."""
    options = {"tolerance": 1e-9, "iterations": 4000} | options
    return QuadraticProgram(np.eye(2), np.eye(2), **options)


def test_it_solves_one_problem_after_another_in_silence(capfd):
    program = box()
    first = program.solve(np.array([-3, 0.5]), -ONES, ONES)
    second = program.solve(np.array([-3, 5.0]), np.array([-1, -np.inf]), np.array([np.inf, 1]))
    assert first == pytest.approx([1, -0.5], abs=1e-7)
    assert second == pytest.approx([3, -5], abs=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("hessian", "constraints", "expected"),
    [
        ([[8, 0], [0, 6]], [[1, 0], [0, 4]], [0.375, 0.25]),
        ([[8, 0], [0, 6]], [[1, 0], [0, 0]], [0.375, 0.5]),
        ([[4, 2], [2, 4]], [[1, 0], [0, 1]], [0.5, 0.5]),
        ([[1, 0], [0, 1]], [[1, 1], [0, 1]], [0.5, 0.5]),
        ([[6]], [[1]], [0.5]),
    ],
)
def test_new_matrices_may_have_other_values_zeros_and_shapes(hessian, constraints, expected):
    program = box()
    program.solve(-3 * ONES, -ONES, ONES)
    program.update(np.array(hessian, float), np.array(constraints, float))
    ones = np.ones(len(expected))
    assert program.solve(-3 * ones, -ones, ones) == pytest.approx(expected, abs=1e-7)


def test_each_kind_of_failure_gives_none_and_spoils_nothing(capfd):
    twice = np.array([[1.0, 0], [1, 0]])
    program = QuadraticProgram(np.diag([1.0, 0]), twice, tolerance=1e-9, iterations=4000)
    pull = np.array([-3.0, 0])
    for gradient, lower, upper in [
        (pull, np.array([2.0, -1]), np.array([3.0, 1])),  # infeasible
        (ONES, -ONES, ONES),  # unbounded
        (pull, ONES, -ONES),
        (pull * np.nan, -ONES, ONES),
        (pull, ONES * np.nan, ONES),
        (pull, ONES * np.inf, ONES * np.inf),
    ]:
        assert program.solve(gradient, lower, upper) is None
        assert program.solve(pull, -ONES, ONES)[0] == pytest.approx(1)
    program.update(np.diag([np.nan, 0]), twice)
    assert program.solve(pull, -ONES, ONES) is None
    program.update(np.diag([6.0, 0]), twice)
    assert program.solve(pull, -ONES, ONES)[0] == pytest.approx(0.5)
    assert capfd.readouterr() == ("", "")


def test_running_out_of_iterations_gives_none():
    assert box(iterations=2).solve(-3 * ONES, -ONES, ONES) is None


def test_after_a_reset_the_numbers_are_those_of_a_new_program():
    used = box(tolerance=1e-3)
    used.solve(np.array([400.0, -0.1]), -ONES, ONES)
    used.reset()
    problem = (np.array([-3, 0.5]), -ONES, ONES)
    np.testing.assert_array_equal(used.solve(*problem), box(tolerance=1e-3).solve(*problem))


def test_the_active_set_solver_agrees_with_osqp_also_on_what_is_infeasible():
    random, solved = np.random.default_rng(0), 0
    for _ in range(40):
        root, rows = random.normal(size=(5, 3)), random.normal(size=(6, 3))
        gradient, bounds = random.normal(size=3), random.normal(size=6) + np.array([[-0.7], [0.7]])
        bounds[1, 0] = np.inf
        found = ActiveSetQp(root.T @ root, rows, iterations=100).solve(gradient, *bounds)
        osqp = QuadraticProgram(root.T @ root, rows, tolerance=1e-9, iterations=10**5)
        expected = osqp.solve(gradient, *bounds)
        assert found == (None if expected is None else pytest.approx(expected, abs=1e-6))
        solved += found is not None
    assert 10 < solved < 35
