"""Expected values come from an independent calculation with the same equations."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plantloop import simulate
from plantloop.models.plants.biodiesel_cstr import BiodieselCstr, CstrParameters

OUTPUTS = ("ester_concentration", "reactor_temperature", "jacket_temperature")
NOMINAL = {"feed_flow": 0.073, "coolant_flow": 0.0062}
ALL_FOUR = {
    "coolant_inlet_temperature": 296.15,
    "feed_temperature": 336.15,
    "feed_triglyceride": 1.1655,
    "stirrer_speed": 10.5,
}


def open_loop(duration, plant=None, **change):
    """Return the outputs, shape (samples, 3), after a change at time 0."""
    result = simulate(
        {
            "plant": {"model": "biodiesel_cstr", **(plant or {})},
            "clock": {"duration": duration},
            "events": [{"at": 0, **change}] if change else [],
        }
    )
    return np.column_stack([result[tag] for tag in OUTPUTS])


@pytest.fixture(scope="module")
def small_signal():
    """S(0) to S(500) by central differences, shape (501, 2, 2)."""
    columns = [
        open_loop(1000, actuators={tag: value + 1e-6})
        - open_loop(1000, actuators={tag: value - 1e-6})
        for tag, value in NOMINAL.items()
    ]
    return np.stack(columns, axis=2)[:, :2] / 2e-6


def test_it_starts_steady_at_the_papers_operating_point():
    assert np.abs(open_loop(1000) - [3.196, 337.77, 324.95814]).max() < 1e-6


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {"actuators": {"feed_flow": 0.1}},
            [
                [3.173296, 337.748274, 324.957285],
                [3.154585, 338.095942, 325.020183],
                [3.162105, 338.907721, 325.651021],
                [3.164753, 339.205114, 325.981187],
            ],
        ),
        (
            {"actuators": {"coolant_flow": 0.01}},
            [
                [3.195800, 337.667480, 325.008081],
                [3.190621, 336.920156, 324.967406],
                [3.177612, 335.307112, 323.726826],
                [3.170368, 334.474714, 322.989433],
            ],
        ),
        (
            {"disturbances": ALL_FOUR},
            [
                [3.196899, 337.842282, 325.046628],
                [3.228984, 338.506827, 325.737860],
                [3.318913, 340.227363, 327.460466],
                [3.373046, 341.266932, 328.494093],
            ],
        ),
    ],
    ids=["feed", "coolant", "disturbances"],
)
def test_open_loop_steps_at_2_20_100_and_1000_seconds(change, expected):
    assert open_loop(1000, **change)[[1, 10, 50, 500]] == pytest.approx(
        np.array(expected), abs=1e-5
    )


def test_small_signal_step_response(small_signal):
    expected = [
        [[-0.84514, -0.05175], [-0.80993, -26.500]],
        [[-1.32047, -4.68004], [50.005, -673.06]],
        [[-1.16665, -6.49262], [71.101, -921.64]],
    ]
    assert small_signal[[1, 50, 200]] == pytest.approx(np.array(expected), rel=1e-4)


def test_gains_and_settling_within_the_models_length(small_signal):
    gains = small_signal[-1]
    assert gains == pytest.approx(np.array([[-1.163, -6.540], [71.66, -928.2]]), rel=0.01)
    assert np.abs(small_signal[200:] / gains - 1).max() < 0.02


def test_noise_is_off_unless_asked_for():
    deviations = open_loop(1000, {"noise": True}).std(axis=0)
    assert deviations == pytest.approx([0.0002, 0.01, 0.01], rel=0.1)


@pytest.mark.parametrize(
    ("feed", "coolant", "end"), list(itertools.product((0, 0.2), (0, 0.1), (0, 1)))
)
def test_the_corners_of_the_input_ranges_agree_with_a_stiff_solver(feed, coolant, end):
    plant = BiodieselCstr(CstrParameters())
    flows = {"feed_flow": feed, "coolant_flow": coolant}
    upsets = {each.tag: each.range[end] for each in plant.signals if each.kind == "disturbance"}
    reference = solve_ivp(
        lambda time, state: plant.derivatives(time, state, flows | upsets),
        (0, 200),
        plant.initial_state(),
        method="LSODA",
        t_eval=np.arange(0, 201, 2),
        rtol=1e-11,
        atol=1e-12,
    )
    outputs = open_loop(200, actuators=flows, disturbances=upsets)
    assert outputs == pytest.approx(reference.y[[3, 6, 7]].T, abs=2e-5)
