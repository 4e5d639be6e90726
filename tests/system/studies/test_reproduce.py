"""``plantloop reproduce`` on a toy study."""

import json
import math
import re
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from plantloop import InputError
from plantloop.cli.main import app
from plantloop.experiments.studies import papers, verdicts
from plantloop.experiments.studies.case_runner import SerialCaseRunner
from plantloop.experiments.studies.catalogue import find_study, run_study
from plantloop.experiments.studies.study import PaperComparison

from support.commands import read_summary
from support.paths import FORMAT_SAMPLES

HERE = Path(__file__).parent


@pytest.fixture
def toy(monkeypatch, tmp_path):
    """Put the toy study, and whatever a test writes to its own papers/, in place of the shipped."""
    (tmp_path / "papers").mkdir()
    monkeypatch.setattr(papers, "__path__", [str(HERE / "papers"), str(tmp_path / "papers")])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    yield type(find_study("toy-2000"))
    for name in ("toy_2000", "other_1999"):
        sys.modules.pop(f"{papers.__name__}.{name}", None)


def reproduce(*arguments):
    return CliRunner().invoke(app, ["reproduce", "--workers=1", *arguments], catch_exceptions=False)


def read_results(folder):
    return json.loads(Path(folder, "results.json").read_text(encoding="utf-8"))


def add_study(body):
    Path("papers/other_1999.py").write_text(
        "from plantloop.experiments.studies.study import *\n"
        "class Other(Study):\n"
        "    citation, runs = 'Another paper', 0\n"
        f"    def run(self, runner): {body}\n"
    )


def test_prints_and_writes_the_papers_figure_beside_ours(toy):
    done = reproduce("toy-2000")

    assert done.exit_code == 0
    assert re.search(r"Open \[degC\] +78.6 +78.\d+ +78 to 80 +met +reproduced", done.stdout)
    assert re.search(r"Closed +78.0 +7\d.\d+ +at least 77 +met +calibrated", done.stdout)
    assert re.search(r"Never measured +3 +n/a +- +reported +not reproduced", done.stdout)
    assert "2 of 2 thresholds met; 1 figure calibrated; 1 figure not reproduced" in done.stdout
    assert "2/2 runs" in done.stderr
    (folder,) = Path("runs").iterdir()
    assert f"Report: {folder / 'report.html'}" in done.stdout
    page = (folder / "report.html").read_text(encoding="utf-8")
    for part in ("A &lt;toy&gt; paper", "Open [degC]", "78 to 80", "<svg", "font: 15px"):
        assert part in page
    assert not re.search(r"<script|<link|src=|@import", page)


def test_results_keep_the_stored_format(toy):
    reproduce("--out", "out")

    stored = json.loads((FORMAT_SAMPLES / "study-results-1.json").read_text(encoding="utf-8"))
    varying = dict.fromkeys(("started", "plantloop_version"))
    assert read_results("out") | varying == stored | varying


def test_a_missed_threshold_exits_with_1_and_reproduces_nothing(toy, monkeypatch):
    monkeypatch.setattr(toy, "most", 78.1)
    done = reproduce("--out", "out")

    assert done.exit_code == 1
    assert re.search(r"78 to 78.1 +MISSED +not reproduced", done.stdout)
    assert read_results("out")["passed"] is False
    assert [each.quantity for each in run_study("toy-2000").missed] == ["Open [degC]"]


def test_a_study_that_raises_does_not_stop_the_others(toy):
    add_study("return 1 / 0")
    done = reproduce("--out", "out")

    assert done.exit_code == 1
    assert "other-1999: failed: ZeroDivisionError" in done.stdout
    assert [each["status"] for each in read_results("out")["studies"]] == ["failed", "completed"]


def test_an_interruption_is_recorded_and_starts_no_other_study(toy):
    add_study("raise KeyboardInterrupt")

    assert reproduce("--out", "out").exit_code == 130
    assert [each["status"] for each in read_results("out")["studies"]] == ["interrupted", "not run"]


def test_list_runs_nothing(toy):
    assert re.search(r"toy-2000 +Two short runs +2", reproduce("--list").stdout)
    assert not Path("runs").exists()


def test_an_unknown_study_is_refused_with_the_nearest_name(toy):
    with pytest.raises(InputError, match="no study 'toy_2000'; did you mean 'toy-2000'"):
        reproduce("toy_2000")
    assert not Path("runs").exists()


@pytest.mark.parametrize("out", ["full", "full/notes.txt", "full/notes.txt/below"])
def test_nothing_is_overwritten(toy, out):
    Path("full").mkdir()
    Path("full/notes.txt").write_text("mine")

    with pytest.raises(InputError, match="the output folder full"):
        reproduce("--out", out)
    assert [path.read_text() for path in Path("full").iterdir()] == ["mine"]


@pytest.mark.study
def test_over_opcua_the_figures_are_the_same_and_each_run_has_a_folder(toy):
    assert reproduce("--out", "near").exit_code == 0
    assert reproduce("--out", "far", "--opcua").exit_code == 0

    assert read_results("far")["studies"] == read_results("near")["studies"]
    assert read_summary(Path("far/toy-2000/closed-loop"))["mode"] == "lockstep"
    assert read_summary(Path("far/toy-2000/open-loop"))["samples"] == 11


def test_a_failed_run_is_returned_with_its_status():
    plant = {"model": "rd_column", "parameters": {"initial_reboiler_temperature": -239.65}}
    (result,) = (
        SerialCaseRunner().run({"frozen": {"plant": plant, "clock": {"duration": 50}}}).values()
    )

    assert result.status == "failed"


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ((1.00001, -math.inf, 1), ("1.00001", "at most 1", "MISSED")),
        ((63.69512, 63.694, 63.696), ("63.695", "63.694 to 63.696", "met")),
        ((123456.7, 1e5, math.inf), ("123457", "at least 100000", "met")),
        ((3, 3, 3), ("3", "3", "met")),
        ((math.nan, 0, 1), ("n/a", "0 to 1", "MISSED")),
    ],
)
def test_a_figure_has_the_digits_that_explain_its_verdict(figures, words):
    line = verdicts.line(PaperComparison("", "", "", *figures))

    assert (line.ours, line.threshold, line.verdict) == words
