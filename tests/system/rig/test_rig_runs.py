"""The same controllers on the model and on the virtual rig."""

import signal
import time

import numpy as np
import psutil
import pytest

from support.clients import standard_client
from support.commands import read_log, read_samples, read_summary, wait_until_gone, write_scenario
from support.outside_rig import outside_rig, rig_scenario
from support.scenarios import shipped

TOLERANT = ("--set", "safety.watchdog_samples=20")


@pytest.mark.study
@pytest.mark.timeout(200)
@pytest.mark.parametrize("name", ["rd-column-rig", "rd-column-rig-modbus"])
def test_the_demos_controllers_regulate_the_virtual_rig(plantloop, tmp_path, name):
    assert shipped(name)["controllers"] == shipped("rd-column-pi")["controllers"]
    start = time.time()
    run = plantloop("run", name, *TOLERANT, "--out", "run").succeed(180)
    samples = read_samples(tmp_path / "run")
    assert list(samples)[-1] == "unix_time"
    assert (np.diff([start, *samples["unix_time"], time.time()]) > 0).all()
    for tag in ("reaction_temperature", "reboiler_temperature"):
        assert abs(np.nanmean((samples[tag] - samples[f"{tag}_setpoint"])[-30:])) < 0.08
        residual = samples[tag] - samples[f"{tag}_predicted"]
        np.testing.assert_array_equal(samples[f"{tag}_residual"], residual)
        assert abs(np.nanmean(residual[-30:])) < 0.5
    assert ("independent cut-out" in run.stderr) == name.endswith("modbus")


async def test_a_swap_both_ways_loses_no_sample_and_no_controller(plantloop, tmp_path):
    scenario = rig_scenario()
    scenario["plant"] |= {"source": "model", "twin": False}
    with outside_rig(scenario) as rig:
        run = plantloop("run", write_scenario(tmp_path / "rig.toml", scenario), "--out", "run")

        def swap(source):
            return plantloop("swap", "--endpoint", run.endpoint, "--source", source)

        async with standard_client(run.endpoint) as plant:
            await plant.until("Status.State", "running")
            rig.command("wrong-range module=2")
            refused = swap("rig")
            assert refused.wait() == 1
            assert "nothing has changed" in refused.stderr
            assert await plant.read("Status.Source") == "model"
            assert await plant.read("Actuators.reboiler_duty") > 300

            rig.command("clear")
            swap("rig").succeed()
            rig.until_heating()
            (ambient,) = await plant.read_all("Disturbances.ambient_temperature")
            assert ambient.StatusCode.name == "BadNotConnected"
            swap("model").succeed()
            assert rig.is_safe()
            assert rig.status()["watchdogs"]["2"] == "off"
            assert await plant.read("Actuators.reboiler_duty") >= 280
        run.send_signal(signal.SIGINT)
        assert run.wait() == 130
    sample = read_samples(tmp_path / "run")["sample"]
    assert list(sample) == list(range(len(sample)))
    kinds = [entry.get("kind") for entry in read_log(tmp_path / "run")]
    assert [kinds.count(kind) for kind in ("swapped", "attached", "lost")] == [2, 2, 0]


@pytest.mark.study
def test_a_scenario_stages_line_faults_and_leaves_no_process(plantloop, tmp_path):
    fault = {"rig": "open tag=top_temperature", "duration": 100}
    scenario = shipped("rd-column-rig", events=[{"at": 50, "fault": fault}])
    path = write_scenario(tmp_path / "rig.toml", scenario)
    run = plantloop("run", path, *TOLERANT, "--set", "clock.duration=250", "--out", "run")
    assert run.endpoint
    processes = psutil.Process(run.process.pid).children(recursive=True)
    assert len(processes) == 5
    run.succeed()
    wait_until_gone(processes)
    is_bad = np.isnan(read_samples(tmp_path / "run")["top_temperature"])
    assert is_bad[9:15].all()
    assert not is_bad[20:].all()
    assert read_summary(tmp_path / "run")["status"] == "completed"
