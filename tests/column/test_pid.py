import pytest

from plantloop import Context, Sample, Signal
from plantloop.controllers.laws.pid import Pid

HEATER = Signal("heater", "actuator", "%", (0, 100), initial=50, safe=0)


def outputs(errors, applied=50.0, first_index=0, **settings):
    settings = Pid.Settings(measurement="heat", actuator="heater", **settings)
    law = Pid(settings, Context(2.0, None, 1, {}, {"heater": HEATER}))
    values = []
    for index, error in enumerate(errors, first_index):
        sample = Sample(1, index, 2.0 * index, {"heat": -error}, {"heat": 0.0}, {"heater": applied})
        if not values:
            law.start(sample)
        values.append(applied := law.step(sample)["heater"])
    return values


def test_it_equals_the_position_form_away_from_its_limits():
    errors = [1, 3, -2, 0.5]
    expected = [
        50 + 2 * (error + 2 / 8 * sum(errors[: k + 1]) + 1 / 2 * (error - [0, *errors][k]))
        for k, error in enumerate(errors)
    ]
    assert outputs(errors, gain=2, integral_time=8, derivative_time=1) == pytest.approx(expected)


def test_it_leaves_a_limit_as_soon_as_the_error_turns():
    values = outputs([10] * 50 + [-0.1], gain=1, integral_time=2, limits=[20, 60])
    assert values[-2:] == pytest.approx([60, 60 - 10.1 - 0.1])


@pytest.mark.parametrize("start", [{"first_index": 7}, {"bumpless_start": True}])
def test_it_takes_over_from_the_applied_value_without_a_kick(start):
    assert outputs([4, 4], applied=31, gain=5, derivative_time=9, **start) == [31, 31]
