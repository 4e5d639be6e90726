"""Campaigns on the reactor, against Gupta et al. (2022) and an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.studies.case_runner import SerialCaseRunner
from plantloop.experiments.studies.papers import _gupta_2022_cases as cases
from plantloop.experiments.studies.papers.gupta_2022 import Gupta2022
from plantloop.record.report.figures import render
from plantloop.scenario.loading import load_scenario

from support.commands import assert_same_samples, read_log, read_samples, read_summary

SHIPPED = "transesterification-ilc"
CASE_1, CASE_2 = cases.FAULTS["case 1"], cases.FAULTS["case 2"]


def run(scenario, batches):
    return simulate(scenario, overrides={"clock.batches": batches})


def check_case_1(result):
    errors = cases.errors(result)
    rmse = np.sqrt(np.mean(errors**2, axis=1))
    assert cases.batches_to_converge(result) <= 4
    assert errors[0, -1] == pytest.approx(0.0456, abs=0.001)
    assert abs(errors[3, -1]) <= 0.0136
    assert rmse[0] == pytest.approx(0.0506, abs=0.003)
    assert rmse[3] <= 0.0302
    assert result["reactor_temperature_true"].max() <= 386


def check_case_2(result):
    errors = cases.errors(result)
    assert cases.batches_to_converge(result) <= 6
    assert errors[0, -1] == pytest.approx(0.0602, abs=0.001)
    assert abs(errors[5, -1]) <= 0.012
    assert result["reactor_temperature_true"].max() <= 386
    assert result["reactor_temperature_setpoint"].max() == 383.15


@pytest.fixture(scope="module")
def shipped():
    return simulate(SHIPPED)


def test_the_shipped_scenario_is_case_1_and_recovers(shipped):
    check_case_1(shipped)
    calculated = [0.0455, 0.0228, 0.0101, 0.0044]
    assert cases.errors(shipped)[:4, -1] == pytest.approx(calculated, abs=0.001)
    rmse = [batch["rmse"] for batch in shipped.metrics["fame"]]
    assert rmse[-1] < rmse[0] / 10
    assert not [event for event in shipped.events if event.level in ("warning", "error")]


def test_its_reference_is_the_healthy_ideal_batch(shipped):
    ideal = simulate({"plant": {"model": "ideal_transesterification"}})
    gap = np.abs(shipped["fame_setpoint"][:201] - ideal["fame"])
    assert gap.max() < 3e-4
    assert gap[[round(40 * index / 3) for index in range(16)]].max() < 1e-6


def test_each_plan_is_at_most_15_k_above_what_the_last_batch_achieved(shipped):
    starts = [round(40 * index / 3) for index in range(15)]
    measured = shipped["reactor_temperature"].reshape(8, 201)[:, :200]
    achieved = np.add.reduceat(measured, starts, axis=1) / np.diff([*starts, 200])
    planned = shipped["reactor_temperature_setpoint"].reshape(8, 201)[:, starts]
    steps = planned[1:] - achieved[:-1]
    assert planned[0].tolist() == [338] * 15
    assert [steps.min(), steps.max()] == pytest.approx([0, 15], abs=1e-9)


def test_two_tiers_recover_case_2():
    check_case_2(run(cases.two_tiers(CASE_2), 6))


@pytest.mark.parametrize("fault", [CASE_1, CASE_2], ids=["case 1", "case 2"])
def test_without_the_step_limit_the_second_batch_converges(fault):
    assert cases.batches_to_converge(run(cases.two_tiers(fault, unlimited=True), 2)) == 2


def test_the_two_shipped_scenarios_differ_only_in_the_step():
    steps = {"step_limits": [0, np.inf], "step_weight": 1e-7}
    changes = [(f"controllers.learning.{key}", value) for key, value in steps.items()]
    unlimited = load_scenario(f"{SHIPPED}-unlimited").resolved
    changes.append(("description", unlimited["description"]))
    assert load_scenario(SHIPPED, changes).resolved == unlimited


@pytest.mark.parametrize(("fault", "rule", "ilc"), [(CASE_1, 12, 6), (CASE_2, 20, 9)])
def test_the_papers_counts_on_the_ideal_model(fault, rule, ilc):
    heuristic = run(cases.on_ideal_model(cases.heuristic(fault)), rule)
    assert heuristic["reactor_temperature"][::201].tolist() == [338 + 2 * k for k in range(rule)]
    assert cases.batches_to_converge(heuristic) == rule
    assert cases.batches_to_converge(run(cases.ilc_alone(fault), ilc)) <= ilc


@pytest.mark.study
@pytest.mark.parametrize(
    "fault",
    [
        {"b3": 10093.9},
        {"b3": 10293.8},
        {"b4": 7219.3},
        {"a3": 3e12},
        {"a1": 2.5e7, "heat_transfer": 5},
        {"initial_methanol": 1.85},
    ],
    ids=str,
)
def test_it_recovers_from_other_faults_that_need_a_hotter_batch(fault):
    errors = np.abs(cases.errors(run(cases.two_tiers(fault), 6))[:, -1])
    assert errors[0] > cases.CONVERGED
    assert errors[-1] < min(cases.CONVERGED, errors[0] / 3)


def test_a_fault_beyond_repair_ends_as_well_as_the_ceiling_allows():
    fault = {"a1": 1.2e7, "a5": 2e3}
    at_ceiling = {"clock.batches": 1, "controllers.learning.initial": 383.15}
    best = simulate(cases.on_ideal_model(cases.heuristic(fault)), overrides=at_ceiling)
    result = run(cases.two_tiers(fault), 5)
    assert cases.errors(result)[-1, -1] == pytest.approx(cases.errors(best)[0, -1], abs=0.001)
    assert result["reactor_temperature_true"].max() <= 386


def test_the_laws_are_built_alike_whatever_the_fault():
    healthy, faulty = (load_scenario(cases.two_tiers(fault)) for fault in ({}, CASE_2))
    for name, law in healthy.build_laws().items():
        twin = faulty.build_laws()[name]
        assert (law.settings, law.context) == (twin.settings, twin.context)
        assert "coolant_temperature" not in {*law.context.measurements, *law.context.outputs}


def test_a_tripped_batch_leaves_the_plan_as_it_was():
    result = simulate(SHIPPED, overrides={"safety.trips.0.above": 350, "clock.batches": 3})
    _, second, third = result["reactor_temperature_setpoint"].reshape(3, 201)
    assert result.status == "tripped"
    assert second.max() > 350
    np.testing.assert_array_equal(second, third)
    assert any("nothing is learnt" in event.message for event in result.events)


def test_the_upper_tier_may_run_on_every_third_sample():
    result = simulate(SHIPPED, overrides={"controllers.learning.every": 3, "clock.batches": 4})
    assert cases.batches_to_converge(result) <= 4


@pytest.mark.timeout(300)
@pytest.mark.study
def test_two_processes_over_opc_ua_give_the_samples_of_the_in_process_run(plantloop, tmp_path):
    plantloop("run", SHIPPED, "--set", "clock.batches=3", "--out", "run").succeed(timeout=240)
    folder = tmp_path / "run"
    assert_same_samples(read_samples(folder), run(SHIPPED, 3))
    attached = [entry["subject"] for entry in read_log(folder) if entry.get("kind") == "attached"]
    assert sorted(attached) == ["learning", "temperature"]
    assert [batch["batch"] for batch in read_summary(folder)["metrics"]["fame"]] == [1, 2, 3]
    assert "fame: error" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.study
@pytest.mark.timeout(900)
def test_the_study_meets_every_threshold():
    names = []
    findings = Gupta2022().run(SerialCaseRunner(starting=names.append))
    assert len(names) == Gupta2022.runs
    assert findings.missed == []
    assert sum(each.passed is True for each in findings.comparisons) == 32
    assert "338 K: 7 regions" in [render(plot.draw) for plot in findings.plots][-1]


@pytest.mark.study
@pytest.mark.parametrize("seed", range(10, 40))
def test_the_thresholds_hold_for_other_seeds(seed):
    check_case_1(run(cases.two_tiers(CASE_1, seed), 4))
    check_case_2(run(cases.two_tiers(CASE_2, seed), 6))
    assert cases.batches_to_converge(run(cases.ilc_alone(CASE_1, seed), 6)) <= 6
    assert cases.batches_to_converge(run(cases.ilc_alone(CASE_2, seed), 9)) <= 9


@pytest.mark.study
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("fault", "lowest"), [(CASE_1, 0), ({}, -15)], ids=["case 1", "healthy"])
def test_a_long_campaign_stays_converged(fault, lowest):
    changes = {"controllers.learning.step_limits": [lowest, 15], "clock.batches": 100}
    errors = cases.errors(simulate(cases.two_tiers(fault), overrides=changes))
    assert np.abs(errors[5:, -1]).max() < 0.003
