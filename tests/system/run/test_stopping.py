"""However a run is stopped, no process stays and the record is kept."""

import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from support.clients import standard_client
from support.commands import (
    ANY_PORT,
    read_samples,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.scenarios import misbehaving, shipped

TOLERANT = {"clock": {"speed": 200}, "safety": {"watchdog_samples": 10_000}}


@pytest.mark.parametrize(
    ("blow", "status"),
    [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -signal.SIGKILL)],
    ids=["Ctrl-C", "SIGTERM", "SIGKILL"],
)
def test_stopping_the_launcher_leaves_no_process(plantloop, tmp_path, blow, status):
    path = write_scenario(tmp_path / "case.toml", misbehaving("hang", **TOLERANT))
    run, folder = plantloop("run", path, "--out", "run"), tmp_path / "run"
    wait_for_event(folder, "missed_deadline")
    processes = started_processes(folder)
    assert len(processes) == 2
    os.killpg(run.process.pid, blow)  # the whole group, as a terminal does
    assert run.wait() == status
    wait_until_gone(processes.values())
    assert read_summary(folder)["status"] == "interrupted"
    assert (folder / "report.html").is_file()
    assert "Traceback" not in run.stderr


def test_the_launcher_outlives_a_killed_server(plantloop, tmp_path):
    path = write_scenario(tmp_path / "case.toml", misbehaving("hang", **TOLERANT))
    run, folder = plantloop("run", path, "--out", "run"), tmp_path / "run"
    wait_for_event(folder, "missed_deadline")
    processes = started_processes(folder)
    processes[None].kill()
    assert run.wait() == 1
    assert "the plant server ended unexpectedly" in run.stdout
    wait_until_gone(processes.values())


async def test_report_recovers_a_killed_servers_record(plantloop, tmp_path):
    path = write_scenario(tmp_path / "case.toml", shipped(controllers=[], clock={"speed": 200}))
    server = plantloop("serve", path, "--endpoint", ANY_PORT, "--out", "run")
    async with standard_client(server.endpoint) as plant:
        reached = await plant.until("Clock.Sample", lambda sample: sample >= 50)
        server.process.kill()
    server.wait()
    assert not (tmp_path / "run" / "samples.csv").exists()
    assert "the record has no end" in plantloop("report", "run").succeed().stdout
    recovered = read_samples(tmp_path / "run")["sample"]
    assert list(recovered) == list(range(len(recovered)))
    assert recovered[-1] >= reached - 20  # a second's worth


def test_the_open_sample_of_a_slow_clock_is_already_on_disk(plantloop, tmp_path):
    path = write_scenario(tmp_path / "case.toml", shipped(controllers=[], clock={"speed": 0.001}))
    assert plantloop("serve", path, "--endpoint", ANY_PORT, "--out", "run").endpoint
    with closing(sqlite3.connect(tmp_path / "run" / "run.sqlite")) as record:
        rows = wait_until(
            lambda: record.execute("SELECT sample, feed_flow FROM samples").fetchall()
        )
    assert rows == [(0, 2.9)]


TERMINATED_IN_THE_REPORT = """
import signal

from plantloop import Law, Wiring
from plantloop.record.report import page

page.render_report = lambda digest: signal.raise_signal(signal.SIGTERM)


class Heat(Law):
    wiring = Wiring(writes=["reboiler_duty"])

    def step(self, sample):
        return {"reboiler_duty": 350}
"""


def test_sigterm_cuts_the_report_short_as_ctrl_c_does(plantloop, tmp_path):
    (tmp_path / "heat.py").write_text(TERMINATED_IN_THE_REPORT)
    case = shipped(controllers=[{"name": "heat", "law": "heat.py:Heat"}])
    run = plantloop(
        "run", write_scenario(tmp_path / "case.toml", case), "--in-process", "--out", "run"
    )
    assert run.wait() == 130
    assert read_summary(tmp_path / "run")["status"] == "completed"
    assert not list((tmp_path / "run").glob("report.html*"))


def test_sigterm_ends_a_short_command_as_ctrl_c_does(plantloop, tmp_path):
    (tmp_path / "heat.py").write_text("import signal\nsignal.raise_signal(signal.SIGTERM)")
    case = shipped(controllers=[{"name": "heat", "law": "heat.py:Heat"}])
    assert plantloop("check", write_scenario(tmp_path / "case.toml", case)).wait() == 130


EVERY_SIGNAL = """
import signal

from plantloop.runtime.stop_signals import on_stop_signals

FAULTS = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL}
HARMLESS = {signal.SIGCHLD, signal.SIGCONT, signal.SIGURG, signal.SIGWINCH}
IGNORED_BY_PYTHON = {signal.SIGPIPE, signal.SIGXFSZ}
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGUSR2, lambda *_: print("the user's own"))
fatal = signal.valid_signals() - FAULTS - HARMLESS - IGNORED_BY_PYTHON
fatal -= {signal.SIGKILL, signal.SIGSTOP}
stops = []
with on_stop_signals(stops.append, has_hardware=True):
    for number in fatal:
        signal.raise_signal(number)
print(len(fatal) - len(stops))
"""


def test_with_hardware_every_fatal_signal_that_can_be_caught_is_a_stop():
    done = subprocess.run(
        [sys.executable, "-c", EVERY_SIGNAL], capture_output=True, text=True, timeout=60
    )
    assert done.stdout == "the user's own\n1\n", done.stderr
