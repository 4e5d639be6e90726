"""``plantloop soak`` with real processes."""

import json
import shutil
import signal
import sqlite3
import tracemalloc
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

from plantloop.core.errors import InputError
from plantloop.experiments.soak.audit import RecordAudit
from plantloop.experiments.soak.findings import new_findings
from plantloop.experiments.soak.record_reader import read_samples
from plantloop.experiments.soak.runner import SoakRunner
from plantloop.experiments.soak.settings import (
    SoakSettings,
    check_memory,
    loop_scenario,
    without_end,
)
from plantloop.scenario.loading import load_scenario

from support import in_process_cli
from support.commands import (
    CommandProcess,
    count_events,
    read_log,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.paths import FORMAT_SAMPLES
from support.protection import bath
from support.scenarios import cascade, misbehaving, shipped

pytestmark = pytest.mark.timeout(300)

HERE = Path(__file__).parent


def one_controller(**tables):
    scenario = shipped(**tables)
    del scenario["controllers"][0]
    return scenario


def result_of(folder):
    return json.loads((folder / "soak.json").read_text(encoding="utf-8"))


def verdicts(folder, verdict):
    return {
        name for name, each in result_of(folder)["checks"].items() if each["verdict"] == verdict
    }


def living(folder):
    """Return the processes whose command line names a folder."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(str(folder) in word for word in process.cmdline()):
                found.append(process)
    return found


@pytest.fixture(scope="module")
def soaked(tmp_path_factory):
    place = tmp_path_factory.mktemp("soak")
    write_scenario(place / "<i>column.toml", one_controller(clock={"speed": 100, "duration": 20}))
    options = ["--seconds", 10, "--faults", "--out", "out"]
    with closing(CommandProcess("soak", "<i>column.toml", *options, cwd=place)) as command:
        command.succeed(280)
        return place / "out", command.stdout, command.stderr


def test_a_short_soak_with_faults_passes_and_leaves_nothing_behind(soaked):
    folder, printed, progress = soaked
    result, loop = result_of(folder), folder / "loop-1"
    assert result["status"] == "passed"
    assert verdicts(folder, "passed") >= {"processes", "samples", "ranges", "safety", "recovery"}
    assert result["wall_seconds"] >= 10
    assert result["samples"] >= 90  # the scenario's own duration is two samples
    assert "kill" in [fault["kind"] for fault in result["loops"][0]["faults"]]
    assert count_events(loop, "exited") == 1
    assert read_summary(loop)["status"] != "interrupted"
    started = [entry["role"] for entry in read_log(loop, "launcher") if "pid" in entry]
    assert started == ["server", "controller", "controller"]
    assert not living(folder)
    assert "column: passed" in printed
    assert "running: " in progress


def test_the_report_is_one_page_with_plots(soaked):
    page = (soaked[0] / "report.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 3
    assert "font: 15px" in page
    assert "&lt;i&gt;column" in page
    assert not any(text in page for text in ("<i>", "<script", "src="))


def test_the_result_has_every_key_of_format_1(soaked):
    def keys(value, path=""):
        if isinstance(value, list):
            return keys(value[0], path) if value else set()
        items = value.items() if isinstance(value, dict) else ()
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in items))

    sample, result = json.loads((FORMAT_SAMPLES / "soak-1.json").read_bytes()), result_of(soaked[0])
    assert result["format"] == sample["format"] == 1
    assert keys(sample) <= keys(result)


def audit_record(loop):
    scenario, findings = load_scenario(loop / "scenario.toml"), new_findings()
    audit = RecordAudit(scenario.plan, findings, timeout=1e6)
    for row, events in read_samples(loop / "run.sqlite", scenario):
        audit.take(row, events)
    return {name for name, each in findings.items() if each.breaches}, audit


@pytest.mark.parametrize(
    ("check", "script"),
    [
        ("samples", "DELETE FROM samples WHERE sample = 4"),
        ("ranges", "UPDATE samples SET feed_flow = 6 WHERE sample = 4"),
        ("ranges", "UPDATE samples SET feed_flow = NULL WHERE sample = 4"),
        ("safety", "UPDATE samples SET reboiler_duty = 350"),
        ("safety", "UPDATE samples SET reboiler_duty = 350; DELETE FROM events WHERE kind='lost'"),
    ],
)
def test_a_breach_planted_in_the_real_record_is_caught(soaked, tmp_path, check, script):
    loop = shutil.copytree(soaked[0] / "loop-1", tmp_path / "loop")
    with closing(sqlite3.connect(loop / "run.sqlite")) as record:
        record.executescript(script)
    assert audit_record(loop)[0] == {check}


@pytest.mark.study
def test_a_long_record_is_judged_in_little_memory(soaked, tmp_path):
    loop = shutil.copytree(soaked[0] / "loop-1", tmp_path / "loop")
    with closing(sqlite3.connect(loop / "run.sqlite")) as record:
        record.executescript("""
            DELETE FROM samples; DELETE FROM timing; DELETE FROM events;
            WITH RECURSIVE n(k) AS (SELECT 0 UNION ALL SELECT k + 1 FROM n WHERE k < 9999)
            INSERT INTO timing SELECT 1, k, k / 10.0, 0.001, 0.002, 0 FROM n;
            INSERT INTO samples (batch, sample, feed_flow, reboiler_duty)
            SELECT 1, sample, 0, 0 FROM timing;
            INSERT INTO events SELECT 1, sample, 0, 'info', 'stall', '', 'late' FROM timing;
        """)
    tracemalloc.start()
    breaches, audit = audit_record(loop)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (breaches, audit.figures().samples) == (set(), 10_000)
    assert peak < 1_500_000  # of which reading the scenario takes a megabyte


@pytest.mark.parametrize(
    ("name", "moves"),
    [("rd-column-pi", None), ("rd-column-rig", None), ("semibatch-inmpc", 900), ("cstr-gbn", 4060)],
)
def test_any_scenario_goes_on_in_real_time_until_it_is_stopped(name, moves):
    endless = without_end(load_scenario(name, [("server.endpoint", "opc.tcp://[::1]:1")]), True)
    plan = endless.plan
    assert (plan.moves and plan.moves * plan.sample_time) == moves
    assert plan.speed
    assert plan.moves is None or plan.batches > 10**6
    assert endless.endpoint is None
    assert loop_scenario(endless.resolved, 3).plan.seed == plan.seed + 2


def test_real_hardware_is_refused_and_cannot_be_swapped_to(plantloop, tmp_path):
    real = {"rig.port": str(tmp_path / "no-port"), "clock.speed": 1}
    command = plantloop("soak", "rd-column-rig", *(f"--set={k}={v}" for k, v in real.items()))
    assert command.wait() == 2
    assert "refuses the rig at" in command.stderr
    assert not list(tmp_path.iterdir())
    on_model = load_scenario("rd-column-rig", (real | {"plant.source": "model"}).items())
    assert not without_end(on_model, False).hardware.is_usable


@pytest.mark.parametrize(("loops", "seconds"), [(0, 9), (10**6, 9), (1, 0), (1, float("nan"))])
def test_an_absurd_size_is_refused(loops, seconds):
    with pytest.raises(InputError, match="must be from 1 to"):
        SoakSettings("column", loops, seconds)


def test_what_cannot_fit_or_has_no_controller_to_inject_faults_into_is_refused():
    with pytest.raises(InputError, match="of memory are free"):
        check_memory(load_scenario("rd-column-pi"), 10**7)
    with pytest.raises(InputError, match="has none"):
        without_end(load_scenario(shipped(controllers=[])), True)


def test_a_soak_that_is_refused_at_its_start_gives_its_folder_back(tmp_path, monkeypatch):
    async def refuse(_):
        raise InputError("the virtual rig did not start")

    monkeypatch.setattr(SoakRunner, "_start", refuse)
    ended = in_process_cli.command("soak", "rd-column-pi", "--loops", 2, "--out", tmp_path)
    assert (ended.status, "did not start" in ended.output) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.study
def test_a_leaking_law_fails_the_soak(plantloop, tmp_path):
    law = {"name": "leaky", "law": f"{HERE / 'soak_laws.py'}:Leaky"}
    write_scenario(tmp_path / "leak.toml", shipped(controllers=[law]))
    command = plantloop("soak", "leak.toml", "--seconds", 12, "--out", "out")
    assert command.wait(280) == 1
    assert verdicts(tmp_path / "out", "breached") == {"memory", "files"}
    assert "breach: loop 1: controller 'leaky' grew from" in command.stdout


@pytest.mark.study
def test_a_law_that_crashes_for_good_fails_the_soak(plantloop, tmp_path):
    write_scenario(tmp_path / "crash.toml", misbehaving("raise", safety={"restarts": 0}))
    assert plantloop("soak", "crash.toml", "--seconds", 4, "--out", "out").wait(280) == 1
    assert verdicts(tmp_path / "out", "breached") == {"processes", "recovery"}


@pytest.mark.study
def test_the_virtual_rig_is_reset_after_each_loss(plantloop, tmp_path):
    scenario = one_controller(name="rd-column-rig", clock={"speed": 25})
    write_scenario(tmp_path / "rig.toml", scenario | {"safety": {}})
    plantloop("soak", "rig.toml", "--seconds", 16, "--faults", "--out", "out").succeed(280)
    assert verdicts(tmp_path / "out", "passed") >= {"safety", "recovery"}
    assert count_events(tmp_path / "out" / "loop-1", "reset") >= 1
    names = {each["name"] for each in result_of(tmp_path / "out")["loops"][0]["processes"]}
    assert names == {"the server", "the virtual rig", "controller 'reboiler'"}
    assert not living(tmp_path / "out")


@pytest.mark.study
def test_batches_of_a_cascade_with_a_standby(plantloop, tmp_path):
    scenario = cascade(mode="lockstep", speed=10, duration=40)
    slave = scenario["controllers"][0]
    scenario["controllers"].append(slave | {"name": "spare", "standby": True})
    write_scenario(tmp_path / "tank.toml", scenario)
    plantloop("soak", "tank.toml", "--seconds", 20, "--faults", "--out", "out").succeed(280)
    (loop,) = result_of(tmp_path / "out")["loops"]
    killed = {fault["controller"] for fault in loop["faults"] if fault["kind"] == "kill"}
    assert killed == {"master", "slave", "spare"}
    assert count_events(tmp_path / "out" / "loop-1", "batch_started") >= 2


@pytest.mark.study
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_no_process_outlives_the_soak_not_even_a_frozen_one(plantloop, tmp_path, name):
    write_scenario(tmp_path / "column.toml", one_controller())
    command, loop = plantloop("soak", "column.toml", "--out", "out"), tmp_path / "out" / "loop-1"
    wait_for_event(loop, "batch_started")
    wait_until(lambda: "running" in command.stderr, "the soak to run")
    processes = started_processes(loop)
    processes["reboiler"].suspend()
    command.send_signal(getattr(signal, name))
    status = command.wait()
    if name == "SIGKILL":
        wait_until_gone(processes.values())
    else:
        assert (status, result_of(tmp_path / "out")["status"]) == (130, "interrupted")
    assert not living(tmp_path / "out")


@pytest.mark.study
def test_a_server_that_dies_is_a_breach(plantloop, tmp_path):
    write_scenario(tmp_path / "column.toml", one_controller())
    command = plantloop("soak", "column.toml", "--out", "out")
    wait_until(lambda: "running" in command.stderr, "the soak to run")
    started_processes(tmp_path / "out" / "loop-1")[None].kill()
    assert command.wait() == 1
    assert "the plant server ended without finishing its record: signal 9" in command.stdout
    assert not living(tmp_path / "out")


@pytest.mark.study
def test_a_sequence_is_repeated_as_batches(tmp_path):
    steps = [{"name": "heat", "duration": 3}, {"name": "wait", "manual": ["heat"], "duration": 2}]
    write_scenario(tmp_path / "bath.toml", bath(None, clock={"speed": 10}, sequence=steps))
    options = ["--seconds", 5, "--loops", 1, "--out", "out"]
    with closing(CommandProcess("soak", "bath.toml", *options, cwd=tmp_path)) as command:
        command.succeed(280)
    assert "samples" in verdicts(tmp_path / "out", "passed")
    assert count_events(tmp_path / "out" / "loop-1", "sequence_finished") > 1
