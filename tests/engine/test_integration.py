import math

import pytest

from plantloop.errors import DivergenceError
from plantloop.plant_server.integration import integrate


@pytest.mark.parametrize("rate", [0.01, 1, 30, 1e6])
def test_a_lag_is_right_however_stiff(rate):
    (state,) = integrate(lambda _, x: [rate * (1 - x[0])], 0, [0.0], 2, math.inf)
    assert state == pytest.approx(1 - math.exp(-2 * rate), abs=1e-5)


def test_time_reaches_the_equations():
    (state,) = integrate(lambda time, _: [math.cos(time)], 1, [0.0], 2, 0.1)
    assert state == pytest.approx(math.sin(3) - math.sin(1), abs=1e-6)


@pytest.mark.parametrize("slope", [lambda x: x * x, lambda x: math.nan, lambda x: math.exp(x)])
def test_a_solution_that_does_not_exist_is_divergence(slope):
    with pytest.raises(DivergenceError):
        integrate(lambda _, x: [slope(x[0])], 0, [1.0], 5, math.inf)
