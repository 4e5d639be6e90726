"""The study ``cagatay-2022``."""

import json
import signal

import psutil
import pytest

from plantloop import simulate
from plantloop.experiments.studies.case_runner import SerialCaseRunner
from plantloop.experiments.studies.catalogue import find_study
from plantloop.experiments.studies.papers._cagatay_2022_cases import column_case, column_controllers
from plantloop.record.report.figures import render

from support.commands import assert_same_samples, read_log, wait_until

STUDY = "cagatay-2022"


@pytest.fixture(scope="module")
def names():
    return []


@pytest.fixture(scope="module")
def findings(names):
    return find_study(STUDY).run(SerialCaseRunner(starting=names.append))


def test_every_threshold_is_met(findings, names):
    assert findings.missed == []
    assert sum(each.passed is True for each in findings.comparisons) == 50
    assert len(names) == find_study(STUDY).runs


def test_no_figure_of_table_8_passes_for_reproduced(findings):
    table = {(c.group, c.standing) for c in findings.comparisons if c.group.startswith("Table 8")}
    assert table == {
        ("Table 8: non-decoupled NLGPC", "not reproduced"),
        ("Table 8: decoupled NLGPC", "calibrated"),
        ("Table 8: non-decoupled PID", "not reproduced"),
        ("Table 8: decoupled PID", "not reproduced"),
    }


def test_the_ranking_on_the_reaction_temperature(findings):
    iae = {c.quantity: c.ours for c in findings.comparisons if "IAE of the tour" in c.group}
    best_first = ["decoupled NLGPC", "non-decoupled NLGPC", "decoupled PID", "PI", "PID"]
    assert sorted(column_controllers(), key=lambda name: iae[f"{name}, reaction"]) == best_first


@pytest.mark.study
def test_every_plot_draws(findings):
    assert all("decoupled" in render(plot.draw) for plot in findings.plots)


def test_the_shipped_scenario_is_the_studys_tour():
    case = column_case("tour", column_controllers()["decoupled NLGPC"], noise=True, seed=1)
    assert_same_samples(simulate("rd-column-nlgpc"), simulate(case))


@pytest.mark.parametrize("moment", ["logs/server.jsonl", "samples.csv"], ids=["starting", "ending"])
@pytest.mark.study
def test_ctrl_c_over_opcua_leaves_no_process(plantloop, tmp_path, moment):
    command = plantloop("reproduce", STUDY, "--opcua", "--out", "out")
    first = tmp_path / "out" / STUDY / "Table-8-non-decoupled-NLGPC"
    wait_until((first / moment).exists)
    command.send_signal(signal.SIGINT)

    assert command.wait() == 130
    started = [entry["pid"] for entry in read_log(first, "launcher") if "pid" in entry]
    assert len(started) == 2
    assert not any(map(psutil.pid_exists, started))
    assert f"{STUDY}: interrupted" in command.stdout
    assert "Traceback" not in command.stderr


@pytest.mark.study
@pytest.mark.timeout(900)
def test_the_whole_study_over_opcua_gives_the_same_figures(plantloop, tmp_path, findings):
    plantloop("reproduce", STUDY, "--opcua", "--out", "out").succeed(timeout=850)

    (study,) = json.loads((tmp_path / "out" / "results.json").read_bytes())["studies"]
    assert [each["ours"] for each in study["comparisons"]] == [c.ours for c in findings.comparisons]
