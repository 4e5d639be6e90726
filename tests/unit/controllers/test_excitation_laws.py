from itertools import islice

import numpy as np
import pytest

from plantloop import simulate
from plantloop.controllers.excitation.signals import binary_noise, prbs_levels
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.scenario.loading import load_scenario

PRBS = {"law": "prbs", "limits": [290, 410], "hold_time": 20}
GBN = {"law": "gbn", "limits": [290, 410], "mean_hold_time": 50}
STEPS = {"law": "steps", "steps": [[0, 400], [20, 300]]}


def scenario(settings, **clock):
    table = {"name": "test", "actuator": "reboiler_duty", "base": 340, **settings}
    return {
        "plant": {"model": "rd_column"},
        "clock": {"duration": 200, **clock},
        "controllers": [table],
    }


def duty(settings, **clock):
    return simulate(scenario(settings, **clock))["reboiler_duty"].tolist()


def test_the_register_is_of_maximal_length():
    assert prbs_levels(4, 89)[:8] == [3, 1, 1, 0, 3, 3, 2, 2]
    bits = 2 * np.array(prbs_levels(2, 89)) - 1
    assert [bits @ np.roll(bits, shift) for shift in range(127)] == [127] + [-1] * 126
    assert np.bincount(prbs_levels(8, 1)).tolist() == [15] + [16] * 7


def test_binary_noise_starts_high_and_switches_as_often_as_asked():
    signal = np.fromiter(islice(binary_noise(1 / 65, "seed"), 200_000), dtype=bool)
    assert signal[0]
    assert np.diff(signal).mean() == pytest.approx(1 / 65, rel=0.05)


def test_prbs_settles_at_its_base_and_then_holds_each_level():
    values = duty(PRBS | {"levels": 4, "settling_time": 30})
    assert values[:13] == [340] * 3 + [410] * 2 + [330] * 4 + [290] * 2 + [410] * 2


def test_rounding_of_the_time_shifts_no_switch():
    values = duty(PRBS | {"hold_time": 0.1}, sample_time=0.1, duration=30)
    assert values[:-1] == [[290, 410][bit] for bit in prbs_levels(2, 89) * 3][:300]


def test_steps_count_from_the_end_of_the_settling_time():
    assert duty(STEPS | {"settling_time": 10})[:5] == [340, 400, 400, 300, 300]
    assert set(duty({"law": "steps"})) == {340}


@pytest.mark.parametrize("settings", [PRBS, GBN, STEPS])
def test_the_signal_repeats_in_each_batch_or_keeps_to_its_own(settings):
    alone = duty(settings)
    assert len(set(alone)) > 1
    assert duty(settings, batches=2) == alone * 2
    assert duty(settings | {"batch": 2}, batches=2) == [340] * len(alone) + alone


@pytest.mark.parametrize("settings", [PRBS, GBN, STEPS])
def test_a_late_start_and_missed_samples_do_not_shift_the_signal(settings):
    expected = duty(settings, duration=1000)
    law = load_scenario(scenario(settings, duration=1000)).build_laws()["test"]
    samples = [Sample(1, k, 10.0 * k, {}, {}, {"reboiler_duty": 0}) for k in range(1, 100, 7)]
    law.start(samples[0])
    assert [law.step(each)["reboiler_duty"] for each in samples] == expected[1:100:7]


def test_binary_noise_differs_by_seed_and_by_actuator():
    assert duty(GBN) != duty(GBN | {"seed": 1})
    feed = GBN | {"actuator": "feed_flow", "base": 3, "limits": [2, 4]}
    assert (simulate(scenario(feed))["feed_flow"] == 4).tolist() != [u == 410 for u in duty(GBN)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (PRBS | {"limits": [0, 600]}, "limits: must lie within the range of reboiler_duty"),
        (GBN | {"limits": [0, float("inf")]}, "limits: must be finite"),
        (PRBS | {"base": 100}, "base must lie within limits"),
        (PRBS | {"base": None}, "base: is missing"),
        (PRBS | {"levels": 3}, "levels: must be 2, 4 or 8"),
        (PRBS | {"seed": 0}, "seed: must be at least 1"),
        (PRBS | {"hold_time": 5}, "hold_time: must be at least one sample, 10 s"),
        (GBN | {"mean_hold_time": 5}, "mean_hold_time: must be at least one sample"),
        (GBN | {"batch": 2}, "batch: never comes"),
        (GBN | {"settling_time": 200}, "settling_time: leaves no time"),
        (STEPS | {"base": -1}, "base: must lie within the range"),
        (STEPS | {"steps": [[0, 501]]}, "steps: must lie within the range"),
        (STEPS | {"steps": [[5, 1], [5, 2]]}, "the times must rise"),
        (STEPS | {"steps": [[5]]}, r"must be \[\[time, value\]"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(ScenarioError, match=message):
        duty(settings)
