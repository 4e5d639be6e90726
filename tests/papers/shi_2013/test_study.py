"""The study ``shi-2013``."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.studies.case_runner import SerialCaseRunner
from plantloop.experiments.studies.papers import _shi_2013_cases as cases
from plantloop.experiments.studies.papers import shi_2013
from plantloop.record.report.figures import render


@pytest.fixture(scope="module")
def exact():
    return cases.exact_response(SerialCaseRunner().run(cases.small_steps()))


def test_settling_times():
    distance = np.array([[1, 0, 0, np.nan], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 1, 0]])
    assert cases.settling_times(distance, np.array(0.5)).tolist() == [6, 0, np.inf, 2]


@pytest.mark.study
@pytest.mark.timeout(600)
def test_the_study_meets_every_threshold():
    study, names = shi_2013.Shi2013(), []
    findings = study.run(SerialCaseRunner(starting=names.append))
    assert findings.missed == []
    assert sum(each.passed is True for each in findings.comparisons) == 87
    assert sum(each.standing == "not reproduced" for each in findings.comparisons) == 3
    assert len(names) == study.runs
    assert all(render(plot.draw).startswith("<svg") for plot in findings.plots)


@pytest.mark.study
@pytest.mark.timeout(600)
@pytest.mark.parametrize("seed", range(1, 4))
def test_other_test_signals_meet_every_threshold_too(seed, exact):
    found = cases.fit(simulate(cases.experiment(seed)))
    runs = SerialCaseRunner().run(shi_2013.closed_loop_cases(found.model))
    figures = [*shi_2013.identification_figures(found, exact), *shi_2013.closed_loop_figures(runs)]
    assert [each for each in figures if each.passed is False] == []


@pytest.mark.study
@pytest.mark.parametrize("seed", range(1, 11))
def test_noisy_experiments_give_models_that_control_under_noise(seed):
    model = cases.fit(simulate(cases.experiment(seed, noise=True))).model
    _, upset = cases.errors(simulate(cases.two_layer(model, cases.ALL_FOUR, noise=True)))
    assert (upset.max(axis=0) < [0.015, 0.33]).all()
