import numpy as np
import pytest

from plantloop import Context, Sample, Signal
from plantloop.controllers.laws.pid import Pid

HEATER = Signal("heater", "actuator", "%", (0, 100), initial=50, safe=0)


def build(period=2.0, **settings):
    settings = Pid.Settings(measurement="heat", actuator="heater", **settings)
    return Pid(settings, Context(period, None, 1, {}, {"heater": HEATER}))


def sample(index, error, applied, period=2.0, setpoint=0.0):
    values = {"heat": setpoint - error}, {"heat": setpoint}, {"heater": applied}
    return Sample(1, index, period * index, *values)


def outputs(errors, applied=50.0, first_index=0, forced=(), **settings):
    """Return the law's answers. ``forced`` has, by sample, what is in force in their place."""
    law, values = build(**settings), []
    for index, error in enumerate(errors, first_index):
        seen = sample(index, error, dict(forced).get(index, applied))
        if not values:
            law.start(seen)
        values.append(applied := law.step(seen)["heater"])
    return values


def oven(setpoints, noise=0.0, step=0.0, **settings):
    """Return the temperatures and the power of three lags, from rest at 45 degC and 25 %."""
    law = build(1.0, **{"gain": 6, "integral_time": 160, "derivative_time": 30} | settings)
    noises = noise * np.random.default_rng(4).normal(size=len(setpoints))
    lags, power, rows = [45.0] * 3, 25.0, []
    for index, (setpoint, misreading) in enumerate(zip(setpoints, noises, strict=True)):
        seen = sample(index, setpoint - lags[2] - misreading, power, period=1.0)
        if not index:
            law.start(seen)
        power = law.step(seen)["heater"]
        power = step * round(power / step) if step else power
        feeds = zip([20 + power, *lags], lags, (200, 40, 10), strict=False)
        lags = [own + (feed - own) / seconds for feed, own, seconds in feeds]
        rows.append((lags[2], power))
    return np.transpose(rows)


def test_it_equals_the_position_form_away_from_its_limits():
    errors = [1, 3, -2, 0.5]
    expected = [
        50 + 2 * (error + 2 / 8 * sum(errors[: k + 1]) + 1 / 2 * (error - [0, *errors][k]))
        for k, error in enumerate(errors)
    ]
    assert outputs(errors, gain=2, integral_time=8, derivative_time=1) == pytest.approx(expected)


def test_away_from_the_limits_the_two_forms_agree_to_the_last_digit():
    errors = np.random.default_rng(0).normal(size=300).tolist()
    tuning = {"gain": 1.3, "integral_time": 70, "derivative_time": 3}
    assert outputs(errors, **tuning) == outputs(errors, **tuning, form="velocity")


@pytest.mark.parametrize("form", ["position", "velocity"])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_leaves_a_limit_as_soon_as_the_error_turns(form, sign):
    errors = [10 * sign] * 50 + [-0.1 * sign]
    values = outputs(errors, gain=sign, integral_time=2, limits=[20, 60], form=form)
    assert values[-2:] == pytest.approx([60, 60 - 10.1 - 0.1])


def test_only_the_velocity_form_takes_a_clipped_kick_back():
    step = {"errors": [0, 2, 2], "gain": 6, "derivative_time": 60}
    assert outputs(**step) == [50, 100, 62]
    assert outputs(**step, form="velocity") == [50, 100, 0]


def test_without_integral_action_a_limit_leaves_no_offset():
    assert outputs([0, 40, 40, 40, -40, -40, 0], gain=5) == [50, 100, 100, 100, 0, 0, 50]


def test_noise_that_the_derivative_drives_into_a_limit_leaves_no_offset():
    temperatures, power = oven([45] * 4000, noise=0.1)
    assert (power == 0).mean() > 0.1
    assert temperatures[-2000:].mean() == pytest.approx(45, abs=0.02)


@pytest.mark.parametrize("size", [2, -2, 50])
def test_a_step_is_followed_the_right_way_without_windup(size):
    temperatures, _ = oven([45] * 10 + [45 + size] * 2000)
    progress = (temperatures - 45) / size
    assert progress.min() == 0
    assert progress.max() < 1.2
    assert progress[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("wild", [-800, -10, 800])
def test_one_wild_reading_is_forgotten_after_two_samples(wild):
    values = outputs([0, wild, 0, 0], gain=6, integral_time=160, derivative_time=30)
    assert values[-1] == pytest.approx(50)


def test_a_wild_reading_while_it_recovers_from_a_trip_gives_no_bump():
    tuning = {"applied": 0, "first_index": 9, "gain": 6, "integral_time": 160}
    calm, upset = (outputs([30] * 9 + [error, 30], **tuning) for error in (30, 10))
    assert upset[-1] == pytest.approx(calm[-1], abs=2.5)


def test_a_wild_reading_at_the_start_does_not_wind_it_up():
    values = outputs([-800, 0, 0, -1], first_index=9, gain=6, integral_time=160)
    assert values[-1] < 100 - 6


def test_from_a_safe_value_below_its_limits_it_goes_on_from_the_limit():
    values = outputs([1, 1, 1], applied=0, gain=2, integral_time=2, limits=[40, 60])
    assert values == [40, 42, 44]


def test_it_goes_on_from_a_value_that_somebody_else_put_in_force():
    held = dict.fromkeys(range(5, 200), 10.0)
    values = outputs([1] * 201, forced=held, gain=1, integral_time=7)
    assert values[5:] == pytest.approx([10 + 2 / 7] * 195 + [10 + 4 / 7])


def test_a_dropped_answer_loses_nothing():
    errors, tuning = [1, 1, 1, 4, 4, 4], {"gain": 1, "integral_time": 7, "derivative_time": 9}
    undisturbed = outputs(errors, **tuning)
    assert outputs(errors, forced={4: undisturbed[2]}, **tuning) == undisturbed


@pytest.mark.parametrize("form", ["position", "velocity"])
@pytest.mark.parametrize("step", [1, 10, 100])
@pytest.mark.parametrize("setpoint", [47.3, 93.6])
def test_a_coarse_output_or_a_relay_leaves_no_offset(setpoint, step, form):
    temperatures, power = oven([setpoint] * 6000, step=step, derivative_time=0, form=form)
    assert len(set(power[-3000:])) == 2
    assert temperatures[-3000:].mean() == pytest.approx(setpoint, abs=0.03)
    assert np.ptp(temperatures[-3000:]) < 0.07 * step


def test_a_relay_under_noise_and_derivative_action_leaves_no_offset():
    temperatures, _ = oven([60] * 6000, noise=0.1, step=100)
    assert temperatures[-3000:].mean() == pytest.approx(60, abs=0.05)


@pytest.mark.parametrize("start", [{"first_index": 7}, {"bumpless_start": True}])
def test_it_takes_over_from_the_applied_value_without_a_kick(start):
    assert outputs([4, 4], applied=31, gain=5, derivative_time=9, **start) == [31, 31]


@pytest.mark.parametrize("applied", [100, 99, 70])
@pytest.mark.parametrize("sign", [1, -1])
def test_after_a_take_over_at_a_limit_a_smaller_error_keeps_the_output_there(sign, applied):
    start = {"first_index": 9, "applied": 50 + sign * (applied - 50)}
    errors = [50 * sign] * 100 + [20 * sign, -sign]
    values = outputs(errors, gain=4, integral_time=100, **start)
    assert values[-2] == 50 + 50 * sign
    assert values[-1] == pytest.approx(50 + sign * (applied - 50 - 4.08))


@pytest.mark.parametrize("integral_time", [None, 100])
def test_soon_after_a_take_over_at_a_limit_the_output_is_at_least_p(integral_time):
    start = {"first_index": 9, "applied": 100, "integral_time": integral_time}
    assert 80 <= outputs([50] * 5 + [20], gain=4, **start)[-1] < 100


@pytest.mark.parametrize("derivative_time", [0, 15])
@pytest.mark.parametrize("wild", [-1e4, -30, 30, 1e4])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_wild_reading_at_a_take_over_is_forgotten(position, wild, derivative_time):
    errors = [wild if index == position else 0 for index in range(6)]
    tuning = {"gain": 4, "integral_time": 100, "derivative_time": derivative_time}
    assert outputs(errors, first_index=9, **tuning)[-1] == pytest.approx(50)


def test_a_set_point_step_just_after_a_take_over_gets_its_proportional_step():
    law = build(gain=4)
    law.start(sample(9, 0, 50))
    assert law.step(sample(9, 0, 50)) == {"heater": 50}
    assert law.step(sample(10, 30, 50, setpoint=30)) == {"heater": 100}


@pytest.mark.parametrize("setpoint", [21, 119])
def test_noise_in_the_derivative_leaves_no_offset_close_to_a_limit(setpoint):
    temperatures, _ = oven([setpoint] * 9000, noise=0.1)
    assert temperatures[-2000:].mean() == pytest.approx(setpoint, abs=0.1)


def test_noise_does_not_wind_it_up_at_a_set_point_out_of_reach():
    _, power = oven([125] * 5000 + [110] * 20, noise=0.1)
    assert power[-15:].mean() < 90


@pytest.mark.parametrize(("form", "after_gap"), [("position", 60), ("velocity", 70)])
def test_the_position_forms_derivative_counts_the_time_of_missed_samples(form, after_gap):
    law = build(gain=1, derivative_time=10, form=form)
    values = [50.0]
    law.start(sample(0, 0, 50))
    for index in (0, 1, 2, 5, 6):
        values.append(law.step(sample(index, index, values[-1]))["heater"])
    assert values[1:] == pytest.approx([50, 56, 57, after_gap, 61])
