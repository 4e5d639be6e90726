"""The examples of docs/outside-controller.md drive the plant."""

import signal
import subprocess
import sys

import numpy as np
import pytest

from support.clients import standard_client
from support.commands import ANY_PORT, TIMEOUT, read_samples
from support.paths import ROOT

EXAMPLES = ROOT / "examples" / "outside"


@pytest.fixture
def drive(plantloop, tmp_path):
    """Start the plant with these settings and then a script, and return both."""
    scripts = []

    def start(script, *settings):
        options = [word for setting in settings for word in ("--set", setting)]
        server = plantloop(
            "serve", EXAMPLES / "column.toml", "--endpoint", ANY_PORT, "--out", "run", *options
        )
        with (tmp_path / "printed").open("w") as printed:
            command = [sys.executable, EXAMPLES / script, server.endpoint]
            scripts.append(subprocess.Popen(command, stdout=printed))
        return server, scripts[-1]

    yield start
    for script in scripts:
        script.kill()
        script.wait()


@pytest.mark.study
def test_in_lockstep_each_move_acts_at_its_own_sample(drive, tmp_path):
    server, script = drive("lockstep.py", "clock.mode=lockstep", "clock.duration=1800")
    assert script.wait(TIMEOUT) == 0
    server.succeed()
    samples, printed = (
        read_samples(tmp_path / "run"),
        np.loadtxt(tmp_path / "printed", usecols=[0, 2]),
    )
    assert len(printed) == 180
    np.testing.assert_allclose(samples["reboiler_temperature"][:-1], printed[:, 0], atol=0.006)
    np.testing.assert_allclose(samples["reboiler_duty"][:-1], printed[:, 1], atol=0.06)
    assert samples["reboiler_temperature"][-20:].mean() == pytest.approx(78.5, abs=0.05)


@pytest.mark.study
async def test_in_real_time_it_reaches_the_set_point_and_outlives_a_trip(drive):
    server, script = drive("realtime.py", "clock.speed=150")
    async with standard_client(server.endpoint) as plant:
        await plant.until("Measurements.reboiler_temperature", lambda value: value > 78.4)
        await plant.call("Stop")
        sample = await plant.read("Clock.Sample")
        await plant.until("Clock.Sample", lambda now: now > sample + 2)
        assert await plant.read("Actuators.reboiler_duty") == 0
        await plant.call("Reset")
        await plant.until("Actuators.reboiler_duty", lambda duty: duty >= 280)
    server.send_signal(signal.SIGINT)
    assert script.wait(TIMEOUT) == 0
    assert server.wait() == 130
