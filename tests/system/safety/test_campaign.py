"""Single faults, against the times that ``check`` states, with the heater watched from outside."""

import ast
import json
import subprocess
import sys

import pytest

from support.paths import ROOT

BENCHMARKS = ROOT / "benchmarks"
# The seeds of the second round on which a watchdog in the hardware makes a difference.
WITH_WATCHDOG = ("48-52", "61-62", "74-75", "78")
# Here any request feeds the watchdog, so the driver's retries must leave it time to act.
FED_BY_RETRIES = ("368", "851")

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the campaign needs Linux")


def campaign(folder, *arguments):
    """Return the campaign's exit status and its results, in the order of their seeds."""
    path = folder / "results.jsonl"
    command = [sys.executable, BENCHMARKS / "time_to_safe.py", "--out", path, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert not done.stderr
    results = map(json.loads, path.read_text().splitlines())
    return done.returncode, sorted(results, key=lambda result: result["seed"])


def test_the_mocks_import_nothing_of_plantloop():
    mocks = {"campaign.bath", "campaign.modbus_rig", "campaign.plc"}
    for name in mocks:
        tree = ast.parse((BENCHMARKS / f"{name.replace('.', '/')}.py").read_text())
        imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
        plain = (node for node in ast.walk(tree) if isinstance(node, ast.Import))
        imported |= {alias.name for node in plain for alias in node.names}
        assert imported - mocks - {"asyncua"} <= sys.stdlib_module_names


def test_an_open_sensor_ends_safe_in_the_stated_time(tmp_path):
    status, (result,) = campaign(tmp_path, "1")
    assert (status, result["fault"], result["failure"]) == (0, "sensor open", None)
    assert 0 < result["measured"] <= result["stated"]


@pytest.mark.study
@pytest.mark.timeout(600)
def test_each_fault_ends_safe_in_time_or_unconfirmed(tmp_path):
    seeds = ("0-39", *WITH_WATCHDOG, *FED_BY_RETRIES)
    status, results = campaign(tmp_path, *seeds, "--at-once", "6")
    assert [each for each in results if each["failure"]] == []
    assert (status, len(results)) == (0, 52)
    assert len({each["fault"] for each in results}) == 40


@pytest.mark.study
def test_the_campaign_fails_if_the_run_has_less_protection_than_was_checked(tmp_path):
    weaker = ["--set=safety.runaway=[]", "--set=safety.watchdog_samples=12"]
    status, (open_sensor, stuck_sensor) = campaign(tmp_path, "1", "4", *weaker)
    assert status == 1
    assert open_sensor["measured"] > open_sensor["stated"]
    assert open_sensor["failure"].startswith("safe after")
    assert stuck_sensor["failure"].startswith("the heater was still on")
