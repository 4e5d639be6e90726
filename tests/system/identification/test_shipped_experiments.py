"""The shipped experiments against figures from an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate
from plantloop.experiments.identification.fit.fitting import FitMethod, identify
from plantloop.experiments.studies.papers import _runs

FEED, DUTY = COLUMN_INPUTS = ("feed_flow", "reboiler_duty")
REACTION, REBOILER = COLUMN_OUTPUTS = ("reaction_temperature", "reboiler_temperature")

# a1, a2, then B, from the noise-free experiment with nothing held out.
COEFFICIENTS = {
    "narimax": {
        (REACTION, FEED): [-1.950340, 0.950804, -0.078242, 0.077048],
        (REBOILER, FEED): [-1.726981, 0.727701, -0.006222, 0.005145],
        (REACTION, DUTY): [-1.909543, 0.911700, -0.015395, 0.021748],
        (REBOILER, DUTY): [-1.710469, 0.725583, 0.107874, 0.104108],
    },
    "arx": {
        (REACTION, FEED): [-1.275997, 0.298860, -0.018389],
        (REACTION, DUTY): [-1.934939, 0.936550, 1.42065e-5],
        (REBOILER, DUTY): [-1.741067, 0.754293, 5.337e-4],
    },
}
MIN_FITS = {(REACTION, FEED): 85, (REBOILER, DUTY): 93, (REACTION, DUTY): 75}


def experiments(scenario, inputs, outputs, overrides):
    return _runs.experiments(simulate(scenario, overrides=overrides), inputs, outputs)


def test_the_noise_free_column_gives_the_known_coefficients():
    data = experiments("rd-column-prbs", COLUMN_INPUTS, COLUMN_OUTPUTS, {"plant.noise": False})
    assert len(data[0].inputs[FEED]) == 1110
    found = {kind: identify(data, 10, FitMethod(kind=kind, validation=0)) for kind in COEFFICIENTS}
    for kind, expected in COEFFICIENTS.items():
        channels = {(each.output, each.input): each for each in found[kind].model.channels}
        assert channels.keys() == expected.keys()
        for pair, channel in channels.items():
            np.testing.assert_allclose(channel.a[1:], expected[pair][:2], atol=2e-6, rtol=0)
            np.testing.assert_allclose(channel.b, expected[pair][2:], rtol=1e-4)
    assert [each.exponent for each in found["narimax"].model.inputs.values()] == [1, 1]
    assert found["arx"].warnings == [
        f"the channel from {FEED} to {REBOILER} came out unstable, and is taken as zero"
    ]


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.study) for s in range(2, 11))]
)
def test_the_noisy_column_is_fitted_well_also_where_it_was_held_out(seed):
    data = experiments("rd-column-prbs", COLUMN_INPUTS, COLUMN_OUTPUTS, {"plant.seed": seed})
    for kind in ("arx", "narimax"):
        whole, split = (identify(data, 10, FitMethod(kind=kind, validation=v)) for v in (0, 0.25))
        for pair, least in MIN_FITS.items():
            assert whole.comparison(*pair).fit >= least
            assert split.comparison(*pair).validation_fit >= least
    for found in (whole, split):
        assert all(0.5 <= each.exponent <= 1.5 for each in found.model.inputs.values())


@pytest.mark.study
def test_the_cstr_gives_its_small_signal_step_response():
    inputs, outputs = ["feed_flow", "coolant_flow"], ["ester_concentration", "reactor_temperature"]
    found = identify(experiments("cstr-gbn", inputs, outputs, {}), 2, FitMethod(kind="fir"))
    exact = np.array(
        [
            [[-0.84514, -0.05175], [-0.80993, -26.500]],
            [[-1.32047, -4.68004], [50.005, -673.06]],
            [[-1.16665, -6.49262], [71.101, -921.64]],
        ]
    )
    errors = found.model.step_response(outputs, inputs, 200)[[0, 49, 199]] - exact
    assert (np.abs(errors / exact[-1]) <= [[0.02, 0.02], [0.08, 0.02]]).all()
    fits = [[found.comparison(y, u).validation_fit for u in inputs] for y in outputs]
    assert (np.array(fits) >= [[97, 97], [75, 97]]).all()
    assert found.warnings == []
