"""Whatever goes wrong, the outputs of the modules themselves reach their safe values."""

import signal

import pytest

from support.clients import plain_client
from support.commands import (
    ANY_PORT,
    count_events,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    write_scenario,
)
from support.outside_rig import outside_rig, rig_scenario

REBOILER = "Measurements.reboiler_temperature"


@pytest.fixture
def scenario():
    return rig_scenario()


@pytest.fixture
def rig(scenario):
    with outside_rig(scenario) as rig:
        yield rig


@pytest.fixture
def run(plantloop, tmp_path, scenario, rig):
    command = plantloop("run", write_scenario(tmp_path / "rig.toml", scenario), "--out", "run")
    assert command.endpoint
    rig.until_heating()
    return command


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_stopping_the_launcher_confirms_safe_values_and_then_disarms(run, rig, tmp_path, blow):
    assert rig.status()["watchdogs"]["2"] == "armed"
    run.send_signal(blow)
    run.send_signal(blow)  # an impatient second one must not cut that short
    wait_for_event(tmp_path / "run", "left_safe")
    assert rig.is_safe()
    assert rig.status()["watchdogs"]["2"] == "off"


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
async def test_the_modules_watchdog_acts_when_the_server_cannot(
    plantloop, run, rig, tmp_path, blow
):
    server = started_processes(tmp_path / "run")[None]
    server.send_signal(blow)
    rig.until_safe()
    assert rig.status()["watchdogs"]["2"] == "tripped"

    if blow == signal.SIGKILL:
        assert run.wait() == 1
        run = plantloop("run", "--resume", "run")
    else:
        server.resume()
    async with plain_client(run.endpoint) as plant:
        await plant.until("Status.State", "tripped")
        sample = await plant.read("Clock.Sample")
        await plant.until("Clock.Sample", lambda now: now > sample + 3)
        await plant.until("Status.Reason", lambda reason: "ready for a reset" in reason)
        await plant.until("Controllers.reboiler.Role", lambda role: role != "absent")
        assert rig.is_safe()
    plantloop("reset", "--endpoint", run.endpoint).succeed()
    rig.until_heating()


async def test_a_dead_controllers_heater_stays_off_until_a_reset(plantloop, run, rig, tmp_path):
    started_processes(tmp_path / "run")["reboiler"].kill()
    wait_until(lambda: rig.status()["actuators"]["reboiler_duty"] == 0)
    plantloop("control", "rig.toml", "--endpoint", run.endpoint, "--name", "reboiler")
    wait_until(lambda: count_events(tmp_path / "run", "attached") == 3)
    async with plain_client(run.endpoint) as plant:
        sample = await plant.read("Clock.Sample")
        await plant.until("Clock.Sample", lambda now: now > sample + 2)
        assert rig.status()["actuators"]["reboiler_duty"] == 0
        await plant.call("Reset")
    rig.until_heating()


async def test_a_broken_thermocouple_and_a_lost_port_trip_and_are_recovered_from(run, rig):
    async with plain_client(run.endpoint) as plant:
        for fault in ("open tag=reboiler_temperature", "unplug"):
            assert rig.command(fault).startswith("ok")
            await plant.until(REBOILER, None)
            await plant.until("Status.State", "tripped")
            rig.until_safe()
            rig.command("clear")
            await plant.until(REBOILER, lambda value: value and 60 < value < 80)
            await plant.until("Status.Reason", lambda reason: "ready for a reset" in reason)
            await plant.call("Reset")
            rig.until_heating()


def test_safe_values_that_cannot_be_confirmed_fail_the_run(run, rig, tmp_path):
    rig.command("silence module=2")
    run.send_signal(signal.SIGINT)
    assert run.wait() == 1
    assert "may not be safe" in read_summary(tmp_path / "run")["reason"]
    rig.until_safe()  # by the watchdog, which was left armed


async def test_a_rig_with_its_own_signals_under_a_plain_client(plantloop, tmp_path, scenario, rig):
    scenario |= {"controllers": [], "setpoints": {}}
    scenario["plant"] = {"source": "rig", "signals": {
        "kettle": {"kind": "measurement", "unit": "degC", "range": [0, 150]},
        "mantle": {"kind": "actuator", "unit": "%", "range": [0, 100], "safe": 0},
    }}  # fmt: skip
    scenario["safety"] = {"manual_timeout": 1000}
    scenario["rig"]["modules"][0]["channels"] = {"kettle": {"channel": 1}}
    scenario["rig"]["modules"][1]["channels"] = {"mantle": {"channel": 1}}
    server = plantloop(
        "serve", write_scenario(tmp_path / "own.toml", scenario), "--endpoint", ANY_PORT
    )

    class Ignore:
        def datachange_notification(self, *_): ...

    async with plain_client(server.endpoint) as plant:
        await plant.until("Measurements.kettle", lambda value: value and 60 < value < 80)
        # A session with a subscription outlives its socket, but its hold on a heater must not.
        subscription = await plant.client.create_subscription(500, Ignore())
        await subscription.subscribe_data_change(plant.node("Clock.Sample"))
        assert await plant.write(("Actuators.mantle", 80.0)) == ["Good"]
        rig.until_heating()
        async with plain_client(server.endpoint) as other:
            assert await other.write(("Actuators.mantle", 1.0)) == ["BadUserAccessDenied"]
            plant.client.disconnect_socket()
            await other.until("Actuators.mantle", 0)
    rig.until_safe()


def test_a_rig_that_fails_its_checks_starts_nothing(plantloop, tmp_path, scenario, rig):
    rig.command("wrong-model module=1")
    run = plantloop("run", write_scenario(tmp_path / "rig.toml", scenario), "--out", "run")
    assert run.wait() == 2
    assert "address 1" in run.stderr
    assert rig.is_safe()
    assert not list((tmp_path / "run").iterdir())
