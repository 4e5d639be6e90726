"""Whole runs of real processes, with an asyncua server as the plant."""

import signal

import numpy as np
import pytest

from support.clients import standard_client
from support.commands import (
    ANY_PORT,
    read_samples,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    write_scenario,
)


@pytest.fixture
def scenario(server):
    nodes = {"reboiler_temperature": server.id("TT1"), "reboiler_duty": server.id("Heater")}
    pid = {"law": "pid", "measurement": "reboiler_temperature", "actuator": "reboiler_duty"}
    return {
        "plant": {"model": "rd_column", "source": "opcua", "twin": True},
        "clock": {"sample_time": 0.25},
        "opcua": server.table() | {"nodes": nodes},
        "setpoints": {"reboiler_temperature": 77.7},
        "controllers": [{"name": "reboiler", "gain": 5, "integral_time": 20, **pid}],
        "safety": {
            "watchdog_samples": 40,
            "trips": [{"measurement": pid["measurement"], "above": 95}],
        },
    }


@pytest.fixture
def start(plantloop, tmp_path, scenario):
    return lambda: plantloop("run", write_scenario(tmp_path / "plc.toml", scenario), "--out", "run")


def until_heating(server):
    wait_until(lambda: server.written("Heater") and server["Heater"] > 0)


async def test_a_run_trips_resets_and_ends_safe(start, server, tmp_path):
    run = start()
    async with standard_client(run.endpoint) as plant:
        await plant.until("Actuators.reboiler_duty", lambda duty: duty > 0)
        assert server.written("Heater")[0] == 0
        server.set("TT1", 96)
        await plant.until("Status.State", "tripped")
        wait_until(lambda: server["Heater"] == 0)
        server.set("TT1", 65.5)
        await plant.until("Status.Reason", lambda reason: "ready for a reset" in reason)
        await plant.call("Reset")
    until_heating(server)
    run.send_signal(signal.SIGINT)
    assert run.wait() == 130
    assert server["Heater"] == 0
    assert "independent cut-out" in run.stdout + run.stderr
    samples = read_samples(tmp_path / "run")
    assert np.isnan(samples["top_temperature"]).all()
    residual = samples["reboiler_temperature"] - samples["reboiler_temperature_predicted"]
    np.testing.assert_allclose(samples["reboiler_temperature_residual"], residual)
    assert {65.5, 96} <= set(samples["reboiler_temperature"])


@pytest.mark.study
def test_a_read_only_node_starts_nothing(plantloop, scenario, server, tmp_path):
    scenario["opcua"]["nodes"]["reboiler_duty"] = server.id("LT1")
    path = write_scenario(tmp_path / "plc.toml", scenario)
    run = plantloop("serve", path, "--endpoint", ANY_PORT, "--out", "run")
    assert run.wait() == 2
    assert run.stderr == f"error: opcua.nodes.reboiler_duty: {server.id('LT1')} is read-only\n"
    assert not server.writes
    assert not list((tmp_path / "run").iterdir())


@pytest.mark.study
@pytest.mark.parametrize("blow", [signal.SIGTERM, signal.SIGKILL])
def test_stopping_the_launcher_confirms_the_safe_values(start, server, tmp_path, blow):
    run = start()
    until_heating(server)
    run.send_signal(blow)
    wait_for_event(tmp_path / "run", "left_safe")
    assert server["Heater"] == 0


@pytest.mark.study
def test_a_dead_controllers_heater_goes_off(start, scenario, server, tmp_path):
    scenario["safety"] |= {"restarts": 0, "watchdog_samples": 20}
    start()
    until_heating(server)
    started_processes(tmp_path / "run")["reboiler"].kill()
    wait_until(lambda: server["Heater"] == 0)


@pytest.mark.study
def test_safe_values_that_cannot_be_confirmed_fail_the_run(start, scenario, server, tmp_path):
    scenario["opcua"]["timeout"] = 2
    run = start()
    until_heating(server)
    with server.down():
        run.send_signal(signal.SIGINT)
        assert run.wait() == 1
    assert "reboiler_duty may not be safe" in read_summary(tmp_path / "run")["reason"]


@pytest.mark.study
def test_swaps_both_ways_lose_no_sample(plantloop, start, scenario, server, tmp_path):
    scenario["plant"]["source"] = "model"
    run = start()

    def swap(source):
        return plantloop("swap", "--endpoint", run.endpoint, "--source", source)

    with server.without("TT1"):
        refused = swap("opcua")
        assert refused.wait() == 1
    assert "is not a node of the server" in refused.stderr
    assert not server.writes
    swap("opcua").succeed()
    until_heating(server)
    swap("model").succeed()
    assert server["Heater"] == 0
    run.send_signal(signal.SIGINT)
    assert run.wait() == 130
    samples = read_samples(tmp_path / "run")
    assert list(samples["sample"]) == list(range(len(samples["sample"])))
    assert 65.5 in samples["reboiler_temperature"]
