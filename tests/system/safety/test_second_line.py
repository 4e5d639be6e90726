"""A server that dies or hangs leaves no output on, even where no device has a watchdog."""

import os
import signal
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from plantloop.record.database import read_run
from plantloop.runtime import safe_values
from plantloop.runtime.safe_values import SafeValueWriter
from plantloop.scenario.loading import load_scenario

from support.clients import standard_client
from support.commands import (
    ANY_PORT,
    read_log,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.modbus_server import PymodbusServer
from support.outside_rig import outside_rig, rig_scenario
from support.plc import FakePlc, RunningPlc

CONFIRMED = "reboiler_duty is confirmed at its safe value, 0 W"
HEATING = {
    "clock": {"sample_time": 0.5},
    "events": [{"at": 0, "actuators": {"reboiler_duty": 300}}],
}
FORKING_MODEL = """
import os, sys, threading, time
from pathlib import Path
from plantloop.models.plants import rd_column

class Column(rd_column.ReactiveDistillationColumn):
    pass

def fork_when_told():
    while not Path({order!r}).exists():
        time.sleep(0.05)
    if os.fork() == 0:
        time.sleep(90)
    os.kill(os.getpid(), 9)

if "server" in sys.argv:
    threading.Thread(target=fork_when_told, daemon=True).start()
"""


def modbus_scenario(url, source="rig", **more_channels):
    channels = {
        "reboiler_temperature": {"register": 0},
        **more_channels,
        "reboiler_duty": {"register": 0, "signal": [0, 4095]},
    }
    module = {"profile": "modbus", "address": 2, "channels": channels}
    rig = {"port": url, "timeout": 0.3, "modules": [module]}
    return {"plant": {"model": "rd_column", "source": source}, "rig": rig, **HEATING}


def plc_scenario(plc):
    nodes = {"reboiler_temperature": plc.id("TT1"), "reboiler_duty": plc.id("Heater")}
    table = plc.table(heartbeat=plc.id("Beat"), timeout=2) | {"nodes": nodes}
    return {"plant": {"model": "rd_column", "source": "opcua"}, "opcua": table, **HEATING}


@pytest.fixture
def device():
    with PymodbusServer([60]) as server:
        yield server


@pytest.fixture
def plc():
    server = FakePlc()
    yield server.load()
    server.close()


@pytest.fixture
def start(plantloop, tmp_path):
    def start(scenario, *command):
        path = write_scenario(tmp_path / "case.toml", scenario)
        return plantloop(*command, path) if command else plantloop("run", path, "--out", "run")

    return start


def until_heating(device):
    wait_until(lambda: device.holding(0)[0] > 1000, "the heater to be on")


def server_of(tmp_path):
    return wait_until(lambda: started_processes(tmp_path / "run").get(None))


def last_events(tmp_path, count):
    return [event.kind for event in read_run(tmp_path / "run" / "run.sqlite").events[-count:]]


@pytest.mark.parametrize(
    ("blow", "cause"),
    [
        (signal.SIGKILL, "ended unexpectedly, with signal 9"),
        pytest.param(signal.SIGSTOP, "was silent for 10 s", marks=pytest.mark.study),
    ],
    ids=["killed", "frozen"],
)
def test_the_supervisor_makes_a_rig_safe_whatever_signals_come(
    start, device, tmp_path, blow, cause
):
    run = start(modbus_scenario(device.url))
    until_heating(device)
    server_of(tmp_path).send_signal(blow)
    wait_until(lambda: device.holding(0) == [0], "the heater to be off")
    for again in (signal.SIGINT, signal.SIGINT, signal.SIGTERM, signal.SIGTSTP):
        run.send_signal(again)
    wait_until(lambda: run.send_signal(signal.SIGINT) or run.process.poll() is not None)
    assert run.wait() == 1
    folder = tmp_path / "run"
    summary = read_summary(folder)
    assert summary["status"] == "failed"
    log = " ".join(entry["event"] for entry in read_log(folder, "launcher"))
    for text in (
        run.stdout,
        run.stderr,
        log,
        summary["reason"],
        (folder / "report.html").read_text(),
    ):
        assert cause in text
        assert CONFIRMED in text
    assert last_events(tmp_path, 3) == ["server_failed", "left_safe", "finished"]


@pytest.mark.study
async def test_after_a_swap_and_with_a_blocked_terminal(device, tmp_path):
    path = write_scenario(tmp_path / "case.toml", modbus_scenario(device.url, "model"))
    unread, full = os.pipe()
    os.set_blocking(full, False)
    with suppress(BlockingIOError):
        while True:
            os.write(full, b"x" * 512)
    os.set_blocking(full, True)
    command = [sys.executable, "-m", "plantloop", "run", path, "--out", tmp_path / "run"]
    with subprocess.Popen(command, stdout=full, stderr=full) as run:
        try:
            entries = wait_until(lambda: [x for x in read_log(tmp_path / "run") if "endpoint" in x])
            async with standard_client(entries[0]["endpoint"]) as plant:
                await plant.call("SwapSource", "rig")
            until_heating(device)
            server_of(tmp_path).kill()
            wait_until(lambda: last_events(tmp_path, 2) == ["left_safe", "finished"])
            assert device.holding(0) == [0]
        finally:
            run.kill()
            os.close(unread)
            os.close(full)


@pytest.mark.study
def test_hardware_that_the_run_never_opened_is_left_alone(start, device, tmp_path):
    run = start(modbus_scenario(device.url, "model"))
    assert run.endpoint
    server_of(tmp_path).kill()
    assert run.wait() == 1
    assert device.functions == []
    assert last_events(tmp_path, 2) == ["server_failed", "finished"]


@pytest.mark.study
def test_a_fork_of_the_server_keeps_neither_its_pipe_nor_its_port(start, tmp_path):
    scenario = rig_scenario()
    scenario["rig"]["modules"][1]["arm_watchdog"] = False
    with outside_rig(scenario) as rig:
        order = tmp_path / "fork"
        (tmp_path / "mine.py").write_text(FORKING_MODEL.format(order=str(order)))
        scenario["plant"]["model"] = "mine.py:Column"
        run = start(scenario)
        rig.until_heating()
        order.touch()
        assert run.wait(60) == 1
        assert rig.is_safe()
    assert CONFIRMED in run.stdout


@pytest.mark.study
def test_a_stalled_supervisor_leaves_a_rig_to_the_run_that_has_it_now(
    plantloop, start, device, tmp_path
):
    first = start(modbus_scenario(device.url))
    until_heating(device)
    server = server_of(tmp_path)
    first.send_signal(signal.SIGSTOP)
    server.kill()
    wait_until_gone([server])
    plantloop("run", "case.toml", "--out", "second")
    wait_for_event(tmp_path / "second", "batch_started")
    until_heating(device)
    first.send_signal(signal.SIGCONT)
    wait_until(lambda: "another plantloop process on this computer has" in first.stderr)
    assert device.holding(0)[0] > 1000


@pytest.mark.study
def test_a_plc_is_made_safe_once_it_takes_a_session_again(start, plc, tmp_path):
    run = start(plc_scenario(plc))
    wait_until(lambda: plc["Heater"] == 300)
    server = server_of(tmp_path)
    server.suspend()
    plc.cut()
    with plc.down():
        server.kill()
        wait_until(lambda: "check it now: reboiler_duty is not confirmed" in run.stderr)
    assert run.wait() == 1
    assert plc["Heater"] == 0
    assert last_events(tmp_path, 4) == ["server_failed", "unconfirmed", "left_safe", "finished"]


@pytest.mark.study
def test_the_virtual_rig_ends_with_its_server(start, tmp_path):
    run = start(rig_scenario())
    wait_for_event(tmp_path / "run", "batch_started")
    server = server_of(tmp_path)
    children = server.children()
    server.kill()
    assert run.wait() == 1
    assert "the virtual rig ended with it" in run.stdout
    wait_until_gone(children)


@pytest.mark.study
def test_rig_safe_refuses_a_live_run_and_acts_after_its_death(start, device):
    scenario = modbus_scenario(device.url)
    server = start(scenario, "serve", "--endpoint", ANY_PORT)
    until_heating(device)
    refused = start(scenario, "rig", "safe")
    assert refused.wait() == 2
    assert "nothing was written" in refused.stderr
    server.process.kill()
    server.wait()
    assert device.holding(0)[0] > 1000
    assert CONFIRMED in start(scenario, "rig", "safe").succeed().stdout
    assert device.holding(0) == [0]


@pytest.mark.study
def test_rig_safe_fails_on_a_stuck_output(start, device):
    device.reads_back = lambda _: 4095
    command = start(modbus_scenario(device.url), "rig", "safe")
    wait_until(lambda: "trying again" in command.stderr)
    command.send_signal(signal.SIGINT)
    assert command.wait() == 1
    assert "not confirmed at its safe value, 0 W: modbus at address 2 holds 4095" in command.stdout


def test_an_output_that_refuses_does_not_keep_the_next_one_on(device, monkeypatch):
    monkeypatch.setattr(safe_values, "RETRY_TIMEOUT", 0)
    scenario = modbus_scenario(device.url, feed_flow={"register": 900, "signal": [0, 4095]})
    (report,) = SafeValueWriter(load_scenario(scenario), print).attempts()
    assert "feed_flow" in report.problems
    assert device.holding(0) == [0]


def test_a_plc_whose_heartbeat_counts_is_not_written(plc):
    scenario = load_scenario(plc_scenario(plc))
    table = plc.table(heartbeat=plc.id("Beat"))

    with RunningPlc(table) as other, ThreadPoolExecutor() as pool:
        other.plc.apply({"heater": 200})
        other.until(lambda: plc["Heater"] == 200)
        attempt = pool.submit(next, SafeValueWriter(scenario, print).attempts())
        other.until(lambda: other.plc.advance(0.1) or attempt.done())
        assert "another run has this PLC" in attempt.result().other_owner
        assert plc["Heater"] == 200


@pytest.mark.study
def test_a_resume_that_is_refused_points_to_rig_safe_which_needs_no_law(
    start, device, plantloop, tmp_path
):
    server = start(modbus_scenario(device.url), "serve", "--endpoint", ANY_PORT, "--out", "run")
    until_heating(device)
    wait_until(lambda: "warning: no trip" in server.stderr)
    server.process.kill()
    server.wait()
    stored = tmp_path / "run" / "scenario.toml"
    broken = tomllib.loads(stored.read_text()) | {
        "controllers": [{"name": "x", "law": "gone.py:X"}]
    }
    write_scenario(stored, broken)
    refused = plantloop("run", "--resume", "run")
    assert refused.wait() == 2
    assert "plantloop rig safe run" in " ".join(refused.stderr.split())
    assert CONFIRMED in plantloop("rig", "safe", "run").succeed().stdout
    assert device.holding(0) == [0]
