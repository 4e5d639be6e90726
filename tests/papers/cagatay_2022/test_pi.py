"""The column under PI control, against the figures of an independent calculation."""

import numpy as np
import pytest

from plantloop import simulate

from support.column import COLD
from support.scenarios import shipped

OUTPUTS = ("reaction_temperature", "reboiler_temperature")


def pair(*values):
    return dict(zip(OUTPUTS, values, strict=True))


CASES = {
    "tour": {
        "clock": {"duration": 9600},
        "setpoints": pair(63.5, 78.5),
        "events": [
            {"at": 2400, "setpoints": pair(64.0, 76.0)},
            {"at": 4800, "setpoints": pair(63.75, 78.0)},
            {"at": 7200, "setpoints": pair(63.5, 79.0)},
        ],
    },
    "disturbance": {
        "clock": {"duration": 3900},
        "events": [
            {"at": 300, "disturbances": {"feed_temperature": 15}},
            {"at": 2100, "disturbances": {"ambient_temperature": 18}},
        ],
    },
    "interaction": {"events": [{"at": 300, "setpoints": pair(63.7, 78.7)}]},
    "cold_start": {"clock": {"duration": 7200}, "setpoints": pair(63.75, 78.0), "events": []},
    "demo": {},
}
SEGMENT_ENDS = {"tour": (2400, 4800, 7200, 9600), "disturbance": (2100, 3900)}


def run(case, sample_time=10, **plant):
    scenario = shipped(**CASES[case], plant={"model": "rd_column", "noise": False, **plant})
    return simulate(scenario, overrides={"clock.sample_time": sample_time})


def iae(result):
    return [result.metrics[tag][0]["iae"] for tag in OUTPUTS]


def errors(result):
    return np.array([result[f"{tag}_setpoint"] - result[tag] for tag in OUTPUTS])


def worst_offset(result, case):
    """The largest mean error over the last 300 s of a segment."""
    windows = [(end - 300 <= result["time"]) & (result["time"] < end) for end in SEGMENT_ENDS[case]]
    return max(abs(errors(result)[:, window].mean(axis=1)).max() for window in windows)


def settled_at(result, band):
    return result["time"][(abs(errors(result)) > band).any(axis=0)].max() + 10


@pytest.mark.parametrize(("case", "expected"), [("tour", (399, 1116)), ("disturbance", (81, 134))])
def test_without_noise(case, expected):
    result = run(case)
    assert iae(result) == pytest.approx(expected, rel=0.05, abs=2)
    assert worst_offset(result, case) < 0.03


@pytest.mark.parametrize(
    ("case", "expected"), [("tour", (475, 1175)), ("disturbance", (119, 166)), ("demo", (72, 158))]
)
def test_the_mean_of_ten_noisy_runs(case, expected):
    results = [run(case, noise=True, seed=seed) for seed in range(10)]
    assert np.mean([iae(result) for result in results], axis=0) == pytest.approx(expected, rel=0.2)
    if case in SEGMENT_ENDS:
        assert max(worst_offset(result, case) for result in results) < 0.03


@pytest.mark.parametrize("case", SEGMENT_ENDS)
def test_with_a_coarse_sensor(case):
    sensors = {tag: {"noise": 0.05, "resolution": 0.1} for tag in OUTPUTS}
    assert worst_offset(run(case, noise=True, sensors=sensors), case) < 0.1


def test_the_demo_settles_within_ten_minutes_of_its_step():
    assert 60 < settled_at(run("demo"), 0.05) <= 60 + 600


def test_a_cold_start_settles_within_forty_minutes():
    assert 600 < settled_at(run("cold_start", parameters=COLD), 0.2) <= 2400


def test_a_reboiler_step_disturbs_the_reaction_temperature():
    assert abs(errors(run("interaction"))[0]).max() == pytest.approx(0.054, abs=0.002)


@pytest.mark.parametrize("sample_time", [1, 5])
@pytest.mark.study
def test_the_tuning_holds_at_shorter_sample_times(sample_time):
    assert iae(run("tour", sample_time)) == pytest.approx((399, 1116), rel=0.05)
