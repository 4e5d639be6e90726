import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from plantloop import InputError, simulate
from plantloop.record.folder import RunFolder
from plantloop.record.metrics import ErrorSums
from plantloop.record.resume import read_resume_state
from plantloop.scenario.loading import load_scenario

from support.commands import read_samples, read_summary
from support.pages import MARKUP, ParsedPage
from support.scenarios import cascade


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("record") / "run"
    overrides = {"description": MARKUP, "setpoints.target.unit": MARKUP}
    simulate(cascade(), overrides=overrides, out=path)
    return path


def test_metrics_leave_out_bad_samples():
    sums = ErrorSums()
    sums.add(np.array([math.nan]))
    assert set(sums.figures(10).values()) == {None}
    sums.add(np.array([3, math.nan, -4]))
    figures = sums.figures(10)
    assert figures == pytest.approx({"iae": 70, "ise": 250, "rmse": math.sqrt(12.5), "peak": 4})


def test_the_folder_holds_the_promised_files(folder):
    names = {path.name for path in folder.iterdir()}
    assert names == {
        "scenario.toml",
        "run.sqlite",
        "samples.csv",
        "summary.json",
        "report.html",
        "logs",
    }
    assert list(read_samples(folder)) == [
        *("batch", "sample", "time", "jacket", "content", "heater"),
        *("content_setpoint", "target_setpoint", "jacket_true", "content_true"),
    ]


def test_the_summary_agrees_with_the_samples(folder):
    summary, samples = read_summary(folder), read_samples(folder)
    error = (samples["content_setpoint"] - samples["content"])[samples["batch"] == 2]
    assert (summary["status"], summary["samples"]) == ("completed", 42)
    assert summary["metrics"]["content"][1]["iae"] == pytest.approx(abs(error).sum())
    assert set(summary["timing"]["loop_latency"]) == {"p50", "p99", "max"}


def test_the_report_stands_alone_and_keeps_text_as_text(folder):
    page = ParsedPage(folder / "report.html")
    assert "svg" in page.tags
    assert "script" not in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.text.count(MARKUP) >= 2
    for words in ("IAE", "ISE", "RMSE", "Peak", "batch 2 started", "Loop latency", "heater"):
        assert words in page.text


def test_a_used_folder_is_left_alone(folder):
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    with pytest.raises(InputError, match="already in use"):
        simulate(cascade(), out=folder)
    assert {path: path.read_bytes() for path in folder.glob("*.*")} == before


def test_a_run_that_lost_rows_is_resumed_after_its_last_sample(folder, tmp_path):
    copy = RunFolder(Path(shutil.copytree(folder, tmp_path / "copy")))
    with closing(sqlite3.connect(copy.record)) as connection, connection:
        connection.execute("DELETE FROM samples WHERE batch = 2 AND sample NOT IN (0, 1, 4)")
    resume_state = read_resume_state(copy, load_scenario(copy.scenario))
    heater = read_samples(folder)["heater"][21:]
    assert resume_state.batch == 2
    assert [row["heater"] for row in resume_state.rows] == list(heater[[0, 1, 1, 1, 4]])
