"""The worked example's figures come from an independent calculation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

from plantloop.controllers.mpc.dmc import targets
from plantloop.controllers.mpc.dmc.targets import TargetGoals, TargetLayer
from plantloop.controllers.solvers.lp import LinearProgram

GAINS = np.array([[1.0, 1], [1, -1]])
REST = np.zeros(2)


def limits(*pairs):
    return np.array(pairs, dtype=float).T


EXAMPLE = TargetGoals(
    input_limits=limits((0, 1), (0, 1)),
    soft_limits=limits((1.5, 2), (0.8, 1)),
    hard_limits=limits((1, 2.5), (0, 1.5)),
    ranks=np.array([1, 2]),
    slack_weights=np.ones(2),
    costs=np.array([2.0, 1]),
)
ROOMY = {"soft_limits": limits((1.5, 2), (0.2, 1))}
ONE_RANK = {"ranks": np.ones(2)}


def layer(iterations=10_000, gains=GAINS, **changes):
    notes = []
    return TargetLayer(gains, replace(EXAMPLE, **changes), iterations, notes.append), notes


@pytest.mark.parametrize(
    ("changes", "applied", "inputs", "outputs", "slacks"),
    [
        ({}, (0, 0), (1, 0.5), (1.5, 0.5), (0, 0.3)),
        ({"ranks": np.array([2, 1])}, (0, 0), (1, 0.2), (1.2, 0.8), (0.3, 0)),
        ({"hard_limits": limits((1, 2.5), (0.6, 1.5))}, (0, 0), (1, 0.4), (1.4, 0.6), (0.1, 0.2)),
        (ROOMY, (0, 0), (0.85, 0.65), (1.5, 0.2), (0, 0)),
        (ROOMY | {"cost_target": 0}, (0, 0), (0.85, 0.65), (1.5, 0.2), (0, 0)),
        (ROOMY | {"cost_target": 2.5}, (0.9, 0.6), (0.93992, 0.61996), (1.55988, 0.31996), (0, 0)),
        ({"cost_target": 0}, (0, 0), (1, 0.5), (1.5, 0.5), (0, 0.3)),
        (ONE_RANK | {"slack_weights": np.array([2.0, 1])}, (0, 0), (1, 0.5), (1.5, 0.5), (0, 0.3)),
        (ONE_RANK | {"slack_weights": np.array([1.0, 2])}, (0, 0), (1, 0.2), (1.2, 0.8), (0.3, 0)),
    ],
)
def test_the_worked_example(changes, applied, inputs, outputs, slacks):
    solver, notes = layer(**changes)
    found = solver.solve(np.array(applied, dtype=float), GAINS @ applied)
    soft = replace(EXAMPLE, **changes).soft_limits
    assert found.inputs == pytest.approx(inputs, abs=1e-4)
    assert found.outputs == pytest.approx(outputs, abs=1e-4)
    assert soft[0] - targets.relaxed(soft, found.outputs)[0] == pytest.approx(slacks, abs=1e-4)
    assert notes == []


def test_hard_limits_that_cannot_be_met_at_first_leave_all_as_it_is():
    solver, notes = layer(hard_limits=limits((1.5, 2.5), (0.6, 1.5)))
    found = solver.solve(np.array([0.3, 0.1]), np.array([0.4, 0.2]))
    assert (found.inputs.tolist(), found.outputs.tolist()) == ([0.3, 0.1], [0.4, 0.2])
    assert notes == [targets.NO_STEADY_STATE]


def test_hard_limits_that_cannot_be_met_later_keep_the_last_targets_until_a_reset():
    solver, notes = layer()
    before, upset = solver.solve(REST, REST), np.array([-5.0, 0])
    assert solver.solve(REST, upset) is before
    assert notes == [targets.NO_STEADY_STATE]
    solver.reset()
    assert solver.solve(REST, upset).outputs.tolist() == [-5, 0]


def test_a_failed_qp_leaves_the_last_ranks_solution():
    solver, notes = layer(iterations=1, cost_target=0, **ROOMY)
    applied = np.array([0.9, 0.5])
    assert solver.solve(applied, GAINS @ applied).outputs[0] == pytest.approx(1.5, abs=1e-4)
    assert notes == [targets.ECONOMICS_FAILED]


@pytest.mark.parametrize(
    ("failing", "note", "inputs"),
    [(2, targets.RELAXATION_FAILED, (0.85, 0.8)), (3, targets.ECONOMICS_FAILED, (1, 0.8))],
)
def test_a_failed_lp_leaves_the_solution_before_it(failing, note, inputs, monkeypatch):
    linprog, calls = scipy.optimize.linprog, []

    def out_of_iterations(*arguments, options, **keywords):
        calls.append(None)
        limit = {"maxiter": 0} if len(calls) == failing else {}
        return linprog(*arguments, options=options | limit, **keywords)

    monkeypatch.setattr(scipy.optimize, "linprog", out_of_iterations)
    # The second input is the dearer to move, as a share of its span.
    solver, notes = layer(input_limits=limits((-1, 1), (0, 1)), **ROOMY)
    applied = np.array([0.85, 0.8])
    assert solver.solve(applied, GAINS @ applied).inputs == pytest.approx(inputs, abs=1e-4)
    assert notes == [note]


def test_an_input_that_costs_nothing_is_not_moved_without_need():
    solver, _ = layer(costs=np.array([0.0, 0]), **ROOMY)
    applied = np.array([0.95, 0.65])
    assert solver.solve(applied, GAINS @ applied).inputs == pytest.approx(applied)


@pytest.mark.parametrize("cost_target", [None, 0])
def test_limits_may_be_one_sided_and_the_gains_not_square(cost_target):
    solver, notes = layer(
        cost_target=cost_target,
        gains=np.array([[1.0, 1]]),
        soft_limits=limits((1.5, np.inf)),
        hard_limits=limits((-np.inf, np.inf)),
        ranks=np.ones(1),
        slack_weights=np.ones(1),
    )
    assert solver.solve(REST, np.zeros(1)).inputs == pytest.approx([0.5, 1], abs=1e-4)
    assert notes == []


@pytest.mark.parametrize("seed", range(4))
def test_remembered_vertices_give_the_optimum_and_save_most_solves(seed, monkeypatch):
    random = np.random.default_rng(seed)
    # Whole numbers make ties and degenerate vertices common.
    constraints = np.vstack((np.eye(3), -np.eye(3), random.integers(-2, 3, (4, 3))))
    costs = random.integers(-1, 2, 3).astype(float)
    linprog, calls = scipy.optimize.linprog, []

    def counted(*arguments, **keywords):
        calls.append(linprog(*arguments, **keywords))
        return calls[-1]

    monkeypatch.setattr(scipy.optimize, "linprog", counted)
    program = LinearProgram(costs, constraints)
    feasible = 0
    for bounds in np.hstack((np.full((60, 6), 2.0), random.integers(-2, 3, (60, 4)))):
        found, expected = (
            program.solve(bounds),
            linprog(costs, constraints, bounds, bounds=(None, None)),
        )
        assert (found is not None) == expected.success
        if expected.success:
            feasible += 1
            assert costs @ found == pytest.approx(expected.fun, abs=1e-8)
            assert (constraints @ found <= bounds + 1e-8).all()
    assert sum(call.success for call in calls) < feasible / 2
