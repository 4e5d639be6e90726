"""Skipped samples, outages, takeovers and a law that cannot go on."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.controllers.mpc.batch import planner
from plantloop.experiments.studies.papers._cueli_2005_cases import (
    MISMATCH,
    MPC1,
    case,
    errors,
    inputs,
)

from support.semibatch import SAFE, USER_CODE, ReactorBench, notes, with_plant


@pytest.fixture(scope="module")
def memory():
    return ReactorBench(case()).train().law.export_memory()


@pytest.fixture
def bench(memory):
    """A law that has learnt three batches."""
    bench = ReactorBench(case())
    bench.law.import_memory(memory)
    return bench


def test_a_law_that_sees_only_every_other_sample_still_learns():
    bench = ReactorBench(case())
    first, _, _, fourth = (bench.run(sees=range(0, 60, 2)) for _ in range(4))
    assert first[0] > 0.35
    assert (fourth <= [0.06, 2.5]).all()


def test_the_inputs_that_are_stored_are_those_really_applied():
    bench = ReactorBench(case(law={"smoothing": False}))
    bench.run(sees=set(range(2, 60)) - {17, 18, 59}, heard=set(range(60)) - {5, 30, 31})
    assert bench.moves[:2].tolist() == [[40, 1], [40, 1]]
    assert bench.law.export_memory()["inputs"] == bench.moves.tolist()


def test_an_incomplete_batch_teaches_nothing(bench, memory):
    bench.run(complete=False)
    assert bench.law.export_memory() == memory
    bench.run()
    assert bench.law.export_memory() != memory


def test_a_batch_with_a_guessed_past_teaches_nothing(bench, memory):
    bench.run(imposed=dict.fromkeys(range(5), SAFE))
    assert bench.law.export_memory() == memory


def test_a_batch_that_the_law_never_saw_teaches_nothing(bench, memory):
    bench.run(sees=())
    assert bench.law.export_memory() == memory


def test_a_new_process_takes_over_without_a_bump(bench):
    bench.run(complete=False)
    unbroken = bench.moves
    bench.run(imposed=dict(enumerate(unbroken[:25])), complete=False)
    assert (np.abs(bench.moves[25] - unbroken[25]) < [3, 0.1]).all()
    assert np.abs(bench.errors[25:, 0]).max() < 0.1


@pytest.mark.parametrize("new_process", [False, True])
@pytest.mark.parametrize(("lost_at", "back_at"), [(1, 15), (5, 13), (15, 18), (25, 33)])
@pytest.mark.parametrize("plant", [{}, MISMATCH], ids=["nominal", "mismatch"])
def test_after_a_period_at_the_safe_values_the_batch_recovers(plant, lost_at, back_at, new_process):
    bench = ReactorBench(case(plant=plant)).train(2)
    before = dict(enumerate(bench.moves[:lost_at])) if new_process else {}
    bench.run(imposed=before | dict.fromkeys(range(lost_at, back_at), SAFE), complete=False)
    temperature = bench.errors[back_at:, 0]
    assert temperature.min() < -0.5
    assert temperature.max() < 0.6
    assert abs(temperature[-1]) < 0.3
    assert (np.abs(np.diff(bench.moves[back_at - 1 :], axis=0)) <= [20 + 1e-9, 1 + 1e-9]).all()


def test_linear_mpc_takes_over_and_skips_samples():
    bench = ReactorBench(case(law=MPC1))
    assert bench.run(sees=range(0, 60, 2))[0] < 1.2
    bench.run(imposed=dict.fromkeys(range(6), SAFE))
    assert (np.abs(bench.moves[6] - SAFE) <= [20, 1]).all()
    assert np.abs(bench.errors[40:, 0]).max() < 2


def blind_in_batch_3(first, last):
    scenario = with_plant(case(4, warm_from=1), "BlindReactor", batch=3, first=first, last=last)
    del scenario["safety"]
    return simulate(scenario)


def test_two_bad_readings_are_bridged_and_the_batch_is_learnt():
    result = blind_in_batch_3(300, 315)
    assert (errors(result)[3] <= [0.04, 1.5]).all()  # batch 3 has 0.044 K


@pytest.mark.parametrize(("first", "last"), [(300, 420), (900, 900)])
def test_after_a_broken_batch_the_next_is_what_it_would_have_been(first, last):
    unbroken = inputs(simulate(case(3, warm_from=1)))[2]
    np.testing.assert_array_equal(inputs(blind_in_batch_3(first, last))[3], unbroken)


def test_a_prediction_without_a_solution_gives_safe_values_and_nothing_is_learnt():
    law = {"model": f"{USER_CODE}:FragileReactor", "parameters": {"hottest": 316}}
    result = simulate(case(2, law=law))
    first, second = inputs(result)[:2]
    np.testing.assert_array_equal(first, second)
    failure = next(event for event in result.events if event.kind == "law_note")
    assert "the model diverged" in failure.message
    assert first[failure.sample].tolist() == SAFE
    # It tries again at each sample, and goes on once it can.
    assert (first[failure.sample :] != SAFE).any()


@pytest.mark.parametrize("law", [{}, MPC1], ids=["inmpc", "batch_mpc"])
def test_solvers_out_of_iterations_give_safe_values_and_nothing_is_learnt(monkeypatch, law):
    monkeypatch.setattr(planner, "_MAX_ITERATIONS", 1)
    result = simulate(case(2, law=law | {"limits": [[30, 85], [0, 10]]}))
    first, second = inputs(result)[:2]
    assert first[0].tolist() == SAFE
    np.testing.assert_array_equal(first, second)
    assert "the quadratic program was not solved; the actuators go to" in notes(result)[0]


def test_a_cost_that_overflows_gives_safe_values():
    scenario = case(1, law={"output_weights": [1e308, 1]})
    scenario["setpoints"]["temperature"] = 373
    result = simulate(scenario)
    assert (inputs(result)[0, :55] == SAFE).all()
