"""One scenario and seed give the same samples on all three clocks."""

import pytest

from plantloop import simulate

from support.commands import assert_same_samples, read_samples, read_summary, write_scenario
from support.protection import everything
from support.scenarios import cascade, shipped

SCENARIOS = {
    "column": shipped(clock={"duration": 300}),
    "cascade": cascade(),
    "conditions": everything(),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_lockstep(plantloop, tmp_path, name):
    path = write_scenario(tmp_path / "case.toml", SCENARIOS[name])
    plantloop("run", path, "--set", "clock.mode=lockstep", "--out", "run").wait()
    expected = simulate(path)
    assert read_summary(tmp_path / "run")["status"] == expected.status
    assert_same_samples(read_samples(tmp_path / "run"), expected)


@pytest.mark.timeout(300)
@pytest.mark.parametrize(
    "name",
    [
        "column",
        *(pytest.param(name, marks=pytest.mark.study) for name in ("cascade", "conditions")),
    ],
)
def test_realtime(plantloop, tmp_path, name):
    path = write_scenario(tmp_path / "case.toml", SCENARIOS[name])
    expected = simulate(path)
    # The promise holds when no deadline is missed, so a busy machine gets a slower clock.
    for period in (0.05, 0.25, 1.0):
        folder, speed = tmp_path / f"run-{period}", expected["time"][1] / period
        plantloop("run", path, "--set", f"clock.speed={speed}", "--out", folder).wait()
        if read_summary(folder)["timing"]["missed_deadlines"] == 0:
            break
    assert read_summary(folder)["mode"] == "realtime"
    assert_same_samples(read_samples(folder), expected)
