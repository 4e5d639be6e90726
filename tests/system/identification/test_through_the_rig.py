"""Experiment, identify, control, with the real drivers between the laws and emulated modules."""

import tomllib

import numpy as np
import pytest

from support.commands import read_samples, write_scenario
from support.scenarios import shipped

OUTPUTS = ("reaction_temperature", "reboiler_temperature")


def on_the_rig(name, duration):
    """Return a shipped scenario's controllers and set points, on the rig of ``rd-column-rig``."""
    rig, scenario = shipped("rd-column-rig"), shipped(name)
    scenario |= {"plant": rig["plant"] | {"twin": False}, "rig": rig["rig"], "events": []}
    scenario["clock"] = rig["clock"] | {"duration": duration}
    scenario["safety"]["watchdog_samples"] = 20  # for a busy computer
    return scenario


@pytest.mark.study
@pytest.mark.timeout(600)
def test_a_model_from_the_rig_controls_the_rig(plantloop, tmp_path):
    experiment = on_the_rig("rd-column-prbs", 3000)
    # Both inputs move at once, which halves the time.
    for law, seed in zip(experiment["controllers"], (89, 21), strict=True):
        del law["batch"]
        law |= {"seed": seed, "hold_time": 100}
    path = write_scenario(tmp_path / "experiment.toml", experiment)
    plantloop("run", path, "--out", "experiment").succeed(240)

    outputs = (f"--output={tag}" for tag in OUTPUTS)
    plantloop("identify", "experiment", *outputs, "--out", "column.toml").succeed()
    model = tomllib.loads((tmp_path / "column.toml").read_text(encoding="utf-8"))
    gains = {
        (each["output"], each["input"]): sum(each["b"])
        / sum(each["a"])
        / model["inputs"][each["input"]]["operating_point"]
        for each in model["channels"]
    }
    # The plant's steady gains, of which so short an experiment misses the slowest part.
    assert gains[OUTPUTS[0], "feed_flow"] == pytest.approx(-0.949, rel=0.4)
    assert gains[OUTPUTS[1], "reboiler_duty"] == pytest.approx(0.0449, rel=0.2)

    loop = on_the_rig("rd-column-nlgpc", 1800)
    loop["controllers"][0]["model"] = "column.toml"
    plantloop("run", write_scenario(tmp_path / "loop.toml", loop), "--out", "loop").succeed(180)
    run = read_samples(tmp_path / "loop")
    for tag in OUTPUTS:
        errors = (run[tag] - run[f"{tag}_setpoint"])[run["time"] >= 1500]
        assert abs(np.nanmean(errors)) < 0.03
        assert np.nanmax(np.abs(errors)) < 0.15
