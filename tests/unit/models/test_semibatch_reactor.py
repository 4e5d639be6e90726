"""The reactor in open loop. Expected values are from an independent calculation."""

import numpy as np
import pytest

from plantloop import ScenarioError, simulate
from plantloop.experiments.studies.papers._cueli_2005_cases import MISMATCH

from support.semibatch import REFERENCES, WARM_WATER


def open_loop(valve, feed, *, events=(), parameters=None, **tables):
    hold = {"at": 0, "actuators": {"valve_opening": valve, "feed_rate": feed}}
    plant = {"model": "semibatch_reactor", "parameters": parameters or {}}
    return simulate({"plant": plant, "events": [hold, *events], **tables})


QUENCH = {"at": 450, "actuators": {"valve_opening": 80, "feed_rate": 0}}


@pytest.mark.parametrize(
    ("inputs", "options", "temperatures", "concentrations"),
    [
        (
            (40, 1),
            {},
            [308.402950, 311.562722, 310.970551, 310.043508],
            [0.44591310, 0.28623770, 0.26703632, 0.28102479],
        ),
        (
            (20, 2),
            {"events": [QUENCH, *WARM_WATER]},
            [308.540759, 319.296633, 319.669056, 308.556577],
            [0.47895478, 0.23260253, 0.06450694, 0.04756032],
        ),
        (
            (100, 1.5),
            {"parameters": MISMATCH},
            [308.523322, 313.212345, 313.129785, 312.663530],
            [0.44540647, 0.27379755, 0.25781868, 0.26574661],
        ),
    ],
)
def test_open_loop_runs_match(inputs, options, temperatures, concentrations):
    result = open_loop(*inputs, **options)
    assert result["time"].tolist() == list(range(0, 901, 15))
    assert result["temperature"][:3].tolist() == [308, 308, 308]
    readings = [3, 20, 40, 60]
    np.testing.assert_allclose(result["temperature"][readings], temperatures, atol=1e-4, rtol=0)
    np.testing.assert_allclose(result["concentration"][readings], concentrations, atol=1e-6, rtol=0)


def test_a_runaway_is_stiff_but_solved():
    result = open_loop(0, 10)
    assert result["temperature"][-1] == pytest.approx(487.5105, abs=1e-3)
    assert result["concentration"].min() > 0


@pytest.mark.parametrize("valve", [0, 100])
@pytest.mark.parametrize("sample_time", [5, 15, 300])
def test_slamming_the_feed_on_and_off_stays_physical(valve, sample_time):
    slams = [{"at": 150 * n, "actuators": {"feed_rate": 10 * (n % 2)}} for n in range(1, 6)]
    result = open_loop(valve, 10, events=slams, clock={"sample_time": sample_time})
    # No more heat than all of the reactant can give.
    assert 298 < result["temperature"].min() < result["temperature"].max() < 308 + 20 * 9.5
    assert result["concentration"].min() >= 0


def test_each_batch_starts_afresh_delay_line_included():
    result = open_loop(20, 2, clock={"batches": 2})
    for tag in ("temperature", "concentration"):
        first, second = result[tag].reshape(2, -1)
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(("delay", "sample_time"), [(30, 15), (45, 15), (30, 0.1), (1000, 15)])
def test_only_the_temperature_is_late(delay, sample_time):
    clock = {"sample_time": sample_time, "duration": 90}
    prompt = open_loop(20, 2, parameters={"temperature_delay": 0}, clock=clock)
    late = open_loop(20, 2, parameters={"temperature_delay": delay}, clock=clock)
    earlier = np.maximum(late["sample"] - round(delay / sample_time), 0).astype(int)
    np.testing.assert_array_equal(late["temperature"], prompt["temperature"][earlier])
    np.testing.assert_array_equal(late["concentration"], prompt["concentration"])


def test_a_delay_between_samples_is_interpolated():
    prompt = open_loop(20, 2, parameters={"temperature_delay": 0})
    late = open_loop(20, 2, parameters={"temperature_delay": 20})
    expected = np.interp(late["time"] - 20, prompt["time"], prompt["temperature"])
    np.testing.assert_allclose(late["temperature"], expected, atol=1e-10, rtol=0)


def test_the_recorded_set_point_is_as_late_as_the_sensor_and_the_metrics_use_it():
    result = open_loop(40, 1, setpoints=REFERENCES, clock={"batches": 2})
    for tag, delay in (("temperature", 30), ("concentration", 0)):
        target = np.interp(result["time"] - delay, *np.transpose(REFERENCES[tag]))
        np.testing.assert_allclose(result[f"{tag}_setpoint"], target, atol=1e-12, rtol=0)
        rmse = np.sqrt(np.mean((target - result[tag]) ** 2))
        assert [batch["rmse"] for batch in result.metrics[tag]] == pytest.approx([rmse, rmse])


def test_noise_is_off_unless_asked_for():
    assert "temperature_true" not in open_loop(40, 1)
    plant = {"model": "semibatch_reactor", "noise": True}
    result = simulate({"plant": plant, "clock": {"batches": 20}})
    for tag, deviation in (("temperature", 0.05), ("concentration", 0.002)):
        assert np.std(result[tag] - result[f"{tag}_true"]) == pytest.approx(deviation, rel=0.1)


def test_the_safe_valve_opening_cools_better_than_a_fully_open_one():
    safe, wide_open = (open_loop(valve, 0)["temperature"][-1] for valve in (85, 100))
    assert safe < wide_open


def test_a_negative_delay_is_refused():
    with pytest.raises(ScenarioError, match="temperature_delay: must be at least 0"):
        open_loop(40, 1, parameters={"temperature_delay": -15})
