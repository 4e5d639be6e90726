"""The column in open loop, against an independent integration of the same equations."""

import random

import numpy as np
import pytest

from plantloop import simulate
from plantloop.models.plants.rd_column import ColumnParameters, ReactiveDistillationColumn

from support.column import COLD

OUTPUTS = ("reaction_temperature", "reboiler_temperature", "top_temperature")


def open_loop(duration, event=None, **plant):
    return simulate(
        {
            "plant": {"model": "rd_column", "noise": False, **plant},
            "clock": {"duration": duration},
            "events": [{"at": 0, **event}] if event else [],
        }
    )


@pytest.mark.parametrize(
    ("event", "parameters", "expected"),
    [
        (None, {}, {3600: (63.695144, 77.696923, 64.242878)}),
        (
            {"actuators": {"feed_flow": 4.0, "reboiler_duty": 420}},
            {},
            {
                60: (63.54120, 78.18261, 64.25259),
                300: (63.38643, 79.96442, 64.30077),
                3600: (63.36974, 80.16001, 64.31086),
            },
        ),
        (
            {"actuators": {"feed_flow": 0, "reboiler_duty": 0}},
            {},
            {
                60: (64.08978, 75.23087, 64.18536),
                3600: (41.86880, 28.42658, 35.47085),
                21600: (25.05096, 25.00001, 25.03123),
            },
        ),
        (
            {"disturbances": {"feed_temperature": 15, "ambient_temperature": 20}},
            COLD,
            {
                600: (24.74677, 68.03034, 24.51700),
                1200: (53.27960, 75.22389, 64.08561),
                3600: (62.78328, 75.41264, 64.18703),
            },
        ),
    ],
    ids=["steady", "step", "safe state", "cold start"],
)
def test_check_values(event, parameters, expected):
    result = open_loop(max(expected), event, parameters=parameters)
    for time, temperatures in expected.items():
        assert [result[tag][time // 10] for tag in OUTPUTS] == pytest.approx(temperatures, abs=1e-3)


@pytest.mark.parametrize(
    ("flow", "duty", "temperatures"),
    [
        (3.513, 389.6, (63.5, 79.0)),
        (2.908, 356.9, (63.75, 78.0)),
        (2.129, 299.6, (64.0, 76.0)),
        (3.375, 376.0, (63.5, 78.5)),
    ],
)
def test_the_papers_set_points_are_steady_states(flow, duty, temperatures):
    result = open_loop(30_000, {"actuators": {"feed_flow": flow, "reboiler_duty": duty}})
    assert [result[tag][-1] for tag in OUTPUTS[:2]] == pytest.approx(temperatures, abs=0.005)


def test_the_steady_gains_at_the_start():
    def steady(tag, value):
        result = open_loop(40_000, {"actuators": {tag: value}})
        return np.array([result[output][-1] for output in OUTPUTS[:2]])

    flow = (steady("feed_flow", 2.91) - steady("feed_flow", 2.89)) / 0.02
    duty = (steady("reboiler_duty", 351) - steady("reboiler_duty", 349)) / 2
    assert [*flow, *duty] == pytest.approx([-0.949, -0.762, 0.0092, 0.0449], rel=0.01)


def test_the_default_sensor_adds_noise_and_rounds():
    result = open_loop(20_000, noise=True)
    measured = result["top_temperature"]
    assert np.std(measured - result["top_temperature_true"]) == pytest.approx(0.0202, rel=0.05)
    np.testing.assert_array_equal(measured, measured.round(2))


def test_the_seed_alone_decides_the_noise():
    first, again, other = (open_loop(100, noise=True, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first["top_temperature"], again["top_temperature"])
    assert (first["top_temperature"] != other["top_temperature"]).any()


def test_long_steps_stay_accurate_through_every_kink():
    """From cold, under inputs that swing between their ends, against steps of a quarter second."""
    parameters = ColumnParameters(**COLD)
    coarse, fine = ReactiveDistillationColumn(parameters), ReactiveDistillationColumn(parameters)
    fine.max_step = 0.25
    chance = random.Random(0)
    for plant in (coarse, fine):
        plant.reset(1)
    for _ in range(30):
        inputs = {each.tag: chance.choice(each.range) for each in fine.signals[3:]}
        inputs["reboiler_duty"] = chance.choice([0, 500, 500])
        for plant in (coarse, fine):
            plant.apply(inputs)
        for _ in range(20):
            for plant in (coarse, fine):
                plant.advance(10)
            assert coarse.measure() == pytest.approx(fine.measure(), abs=1e-3)
