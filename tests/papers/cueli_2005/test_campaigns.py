"""The paper's study and other long campaigns. Thresholds are from an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.studies.catalogue import run_study
from plantloop.experiments.studies.papers._cueli_2005_cases import MISMATCH, case, errors, inputs

from support.semibatch import USER_CODE, ReactorBench, notes, with_plant

pytestmark = [pytest.mark.study, pytest.mark.timeout(600)]


def test_the_study_meets_every_threshold():
    comparisons = run_study("cueli-2005").comparisons
    assert [each for each in comparisons if each.passed is False] == []
    assert sum(each.passed is True for each in comparisons) == 39
    (wide_open,) = (each for each in comparisons if "valve to 100 %" in each.quantity)
    assert wide_open.ours == pytest.approx(0.449, abs=0.005)


@pytest.mark.parametrize(
    ("options", "seeds", "most"),
    [
        ({"warm_from": 1}, 20, (0.08, 3.5)),
        ({"plant": MISMATCH}, 20, (0.08, 3.5)),
        ({"warm_from": 1, "plant": MISMATCH}, 20, (0.12, 9)),
        ({"warm_from": 1, "law": {"preset": "long"}}, 10, (0.10, 4.5)),
    ],
    ids=["warm water", "mismatch", "both", "long horizons"],
)
def test_noise_of_any_seed_leaves_the_error_small(options, seeds, most):
    for seed in range(seeds):
        result = simulate(case(noise_seed=seed, **options))
        assert (errors(result)[4:].max(axis=0) <= most).all(), seed
        assert notes(result) == []


def test_nothing_drifts_in_200_batches():
    worst = errors(simulate(case(200, warm_from=1, noise_seed=1)))[4:].max(axis=0)
    assert (worst <= [0.08, 3.5]).all()


@pytest.mark.parametrize(
    ("options", "expected"), [({"warm_from": 1}, 0.399), ({"plant": MISMATCH}, 0.444)]
)
def test_without_the_stored_residuals_30_batches_do_not_help(options, expected):
    result = simulate(case(law={"law": f"{USER_CODE}:ForgetfulInmpc"}, **options))
    assert errors(result)[29, 0] == pytest.approx(expected, abs=0.002)


def test_without_smoothing_a_ripple_grows():
    error = errors(simulate(case(law={"smoothing": False})))
    assert error[[2, 29], 1] == pytest.approx([1.1, 6.5], abs=0.1)


def test_with_unit_horizons_the_first_move_settles():
    moves = inputs(simulate(case(law={"preset": "unit", "smoothing": False})))[:, 0]
    changes = np.sqrt(np.diff(moves, axis=0) ** 2 @ [1e-4, 0.01296])
    assert changes[13] / changes[12] == pytest.approx(0.667, abs=0.01)
    assert moves[-1] == pytest.approx([15.186, 1.3833], rel=1e-3)


def test_losing_one_answer_in_twenty_costs_little():
    bench, random = ReactorBench(case()), np.random.default_rng(1)
    error = [bench.run(heard=np.flatnonzero(random.random(60) >= 0.05)) for _ in range(30)]
    assert (np.max(error[4:], axis=0) <= [0.08, 3.5]).all()


@pytest.mark.parametrize(("preset", "low", "high"), [("paper", 0, 0.08), ("unit", 0.15, 0.4)])
def test_moves_that_act_a_sample_late_upset_only_the_unit_horizons(preset, low, high):
    scenario = case(warm_from=1, noise_seed=1, law={"preset": preset})
    assert low < errors(simulate(with_plant(scenario, "SluggishReactor")))[4:, 0].max() < high
