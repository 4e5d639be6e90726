"""NLGPC in whole runs: on the CSTR, and as a process of its own."""

import numpy as np
import pytest

from plantloop import simulate

from support.commands import assert_same_samples, read_samples
from support.identified import identified_models


@pytest.mark.study
def test_it_regulates_the_cstr_from_its_own_identification():
    inputs, outputs = ["feed_flow", "coolant_flow"], ["ester_concentration", "reactor_temperature"]
    narimax, fir = identified_models("cstr-gbn", inputs, outputs, ["narimax", "fir"])
    law = {"name": "gpc", "law": "nlgpc", "measurements": outputs, "actuators": inputs}
    law |= {
        "prediction_horizon": 60,
        "control_horizon": 5,
        "limits": [[0.04, 0.11], [0.002, 0.012]],
    }
    for table, weights in ((narimax, [0.5, 40]), (fir, [1e2, 1e6])):
        run = simulate(
            {
                "plant": {"model": "biodiesel_cstr"},
                "clock": {"duration": 1600},
                "setpoints": dict(zip(outputs, (3.19, 338.0), strict=True)),
                "controllers": [law | {"model": table, "move_weights": weights}],
                "events": [{"at": 800, "disturbances": {"feed_temperature": 334.15}}],
            }
        )
        settled = np.r_[370:400, 770:800]
        np.testing.assert_allclose(run[outputs[0]][settled], 3.19, atol=1e-4)
        np.testing.assert_allclose(run[outputs[1]][settled], 338.0, atol=5e-3)


@pytest.mark.study
def test_over_opcua_the_numbers_are_those_in_process(plantloop, tmp_path):
    plantloop("run", "rd-column-nlgpc", "--set", "clock.mode=lockstep", "--out", "run").succeed()
    assert_same_samples(read_samples(tmp_path / "run"), simulate("rd-column-nlgpc"))
