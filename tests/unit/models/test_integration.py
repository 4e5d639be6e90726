"""The integrator, sample by sample, against closed forms, published values and one run of Radau."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import gammainc

from plantloop.core.errors import DivergenceError
from plantloop.models.integration import integrate

UNITS = [1e-15, 1e-7, 1, 1e12]


def course(equations, start, period, samples, unit=1.0, max_step=math.inf):
    """Return the state after each sample, integrated in other units and converted back."""
    units = np.broadcast_to(unit, len(start)).tolist()

    def converted(time, state):
        rates = equations(time, [x / u for x, u in zip(state, units, strict=True)])
        return [rate * u for rate, u in zip(rates, units, strict=True)]

    states = [np.multiply(start, units).tolist()]
    for sample in range(samples):
        states.append(integrate(converted, sample * period, states[-1], period, max_step))
    return np.array(states[1:]) / units


def times(period, samples):
    return period * np.arange(1, samples + 1)


def worst_error(states, exact):
    """Return the largest error, as a share of each state's largest value."""
    exact = np.reshape(exact, states.shape)
    return (abs(states - exact) / abs(exact).max(axis=0)).max()


def robertson(_, state):
    a, b, c = state
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def van_der_pol(_, state):
    x, v = state
    return [v, 1000 * (1 - x * x) * v - x]


def hires(_, y):
    binding = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        -binding + 1.81 * y[6],
    ]


def oregonator(_, state):
    x, y, z = state
    return [77.27 * (y + x * (1 - 8.375e-6 * x - y)), (z - (1 + x) * y) / 77.27, 0.161 * (x - z)]


def brusselator(_, state):
    x, y = state
    return [1 + x * x * y - 4 * x, 3 * x - x * x * y]


def ignition(_, state):
    fuel, kelvin = state
    rate = 7.2e10 / 60 * math.exp(-8750 / kelvin) * fuel
    return [(1 - fuel) / 60 - rate, (350 - kelvin) / 60 + 209 * rate + 0.035 * (305 - kelvin)]


KNOWN = {
    "robertson": (robertson, [1, 0, 0], 5, 60),
    "robertson, slowly": (robertson, [1, 0, 0], 1e5, 10),
    "van der pol": (van_der_pol, [2, 0], 50, 20),
    "hires": (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 16, 20),
    "oregonator": (oregonator, [1, 2, 3], 3, 12),
    "brusselator": (brusselator, [1.5, 3], 0.5, 40),
    "ignition": (ignition, [0.5, 350], 6, 40),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_equations_agree_with_radau_in_any_units(name):
    equations, start, period, samples = KNOWN[name]
    at = times(period, samples)
    exact = solve_ivp(equations, (0, at[-1]), start, "Radau", at, rtol=1e-8, atol=1e-14).y.T
    mixed = 10 ** np.random.default_rng(1).uniform(-12, 12, len(start))
    for unit in (1, 1e-15, 1e12, mixed):
        assert worst_error(course(equations, start, period, samples, unit), exact) < 1e-4


def test_a_steep_exponential_that_is_switched_on_is_no_divergence():
    def rectifier(time, x):
        diode = 1e-12 * math.expm1(((time > 0.37) - x[0]) / 0.026)
        return [(diode - x[0] / 1000) / 1e-4]

    (volts,) = course(rectifier, [0], 1, 2)[-1]
    assert 1e-12 * math.expm1((1 - volts) / 0.026) == pytest.approx(volts / 1000, rel=1e-5)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("rate", [0.01, 1, 30, 1e6, 1e11, -0.3, -20])
def test_a_lag_is_right_however_stiff_or_unstable(rate, unit):
    states = course(lambda _, x: [rate * (1 - x[0])], [0], 2, 10, unit)
    assert states[:, 0] == pytest.approx(-np.expm1(-rate * times(2, 10)), rel=1e-5)


@pytest.mark.parametrize("rate", [0.1, 0.3, 3])
def test_a_small_movement_on_a_large_offset_is_right(rate):
    states = course(lambda _, x: [rate * (101325.1 - x[0])], [101325], 10, 20)
    assert worst_error(states - 101325, -0.1 * np.expm1(-rate * times(10, 20))) < 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_random_linear_systems_agree_with_the_matrix_exponential(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 7)
    basis = random.normal(size=(size, size)) + 3 * np.eye(size)
    poles = np.diag(-(10 ** random.uniform(-2, 5, size)))
    poles[:2, :2] = [[-0.1, (turn := random.uniform(0, 20))], [-turn, -0.1]]
    matrix = basis @ poles @ np.linalg.inv(basis)
    start = random.normal(size=size)
    states = course(lambda _, x: matrix @ x, start, 1, 5, 10 ** random.uniform(-12, 12, size))
    assert worst_error(states, [expm(matrix * time) @ start for time in times(1, 5)]) < 1e-5


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("residue", [0, 1e-25, 1e-200])
def test_a_chain_of_empty_tanks_fills_from_the_moment_its_feed_starts(residue, unit):
    def chain(time, x):
        return [before - own for before, own in zip([time > 1.3, *x], x, strict=False)]

    states = course(chain, [residue] * 8, 2, 6, unit)
    assert worst_error(states, gammainc(np.arange(1, 9), times(2, 6)[:, None] - 1.3)) < 1e-5


@pytest.mark.parametrize("seed", [1, 3, 22, 26])
def test_random_chains_of_limited_and_nonlinear_lags_agree_with_radau(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 5)
    lags, limits = 10 ** random.uniform(-4, 1.5, size), 10 ** random.uniform(-1.5, 1, size)
    frequency, bands = random.uniform(0, 3), random.uniform(0, 0.3, size)
    kinds, period = random.integers(3, size=size), 10 ** random.uniform(-0.5, 1)

    def chain(time, x):
        feeds = [1 + math.sin(frequency * time) - 0.3 * x[-1], *x]
        return [
            (
                max(-limit, min(limit, (feed - own) / lag)),
                (max(feed - band, 0) - own) / lag,
                (feed - own * abs(own)) / lag,
            )[kind]
            for feed, own, lag, limit, band, kind in zip(
                feeds, x, lags, limits, bands, kinds, strict=False
            )
        ]

    at, start = times(period, 6), np.zeros(size)
    with np.errstate(divide="ignore"):
        exact = solve_ivp(chain, (0, at[-1]), start, "Radau", at, rtol=1e-7, atol=1e-10).y.T
    states = course(chain, start, period, 6, 10 ** random.uniform(-12, 12, size))
    assert abs(states - exact).max() < 1e-5


def valve(_, x):
    return [max(-100 / 6, min(100 / 6, (100 - x[0]) / 0.1))]


def overflow(_, x):
    return [0.0, 0.3] if x[0] >= 1 else [0.3, 0.0]


def weir(_, x):
    return [0.3, max(x[0] - 1, 0), x[1]]


def after(time, start):
    return np.maximum(time - start, 0)


KINKS = {
    "valve": (valve, [0], lambda t: [np.where(t < 5.9, t / 0.06, 100 - np.exp(59 - 10 * t) / 0.6)]),
    "dry tank": (
        lambda _, x: [-0.1 * math.sqrt(max(x[0], 0)), 0.1 * math.sqrt(max(x[0], 0))],
        [0.1, 0],
        lambda t: [level := after(math.sqrt(0.1), 0.05 * t) ** 2, 0.1 - level],
    ),
    "overflow": (overflow, [0, 0], lambda t: [np.minimum(0.3 * t, 1), after(0.3 * t, 1)]),
    "weir": (
        weir,
        [0, 0, 0],
        lambda t: [0.3 * t, 0.15 * after(t, 1 / 0.3) ** 2, 0.05 * after(t, 1 / 0.3) ** 3],
    ),
    "step in time": (lambda t, _: [float(t >= 5)], [0], lambda t: [after(t, 5)]),
    "ramp in time": (lambda t, _: [max(t - 4.2, 0)], [0], lambda t: [after(t, 4.2) ** 2 / 2]),
    "pulse": (lambda t, _: [float(4 < t < 7)], [0], lambda t: [after(t, 4) - after(t, 7)]),
    "stiff step": (lambda t, x: [1e7 * ((t > 4.2) - x[0])], [0], lambda t: [t > 4.2]),
}


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("name", KINKS)
def test_a_kink_or_a_jump_is_not_stepped_over(name, unit):
    equations, start, exact = KINKS[name]
    for period in (1, 2.5, 10, *np.random.default_rng(2).uniform(0.5, 12, 3)):
        samples = math.ceil(12 / period)
        states = course(equations, start, period, samples, unit)
        wanted = np.transpose(exact(times(period, samples))).astype(float)
        assert abs(states - wanted).max() < 2e-5 * abs(wanted).max()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_state_slides_along_a_switch(unit):
    def pumped_dry(_, x):
        outflow = 0.5 if x[0] > 0 else 0.0
        return [0.2 - outflow, outflow]

    level = after(1, 0.3 * times(2, 3))
    exact = np.transpose([level, 1 + 0.2 * times(2, 3) - level])
    assert course(pumped_dry, [1, 0], 2, 3, unit) == pytest.approx(exact, abs=1e-3)


def test_dry_friction_stops_a_spring_short_of_its_rest():
    # Each half swing takes 0.6 off the amplitude: 2, -1.4, 0.8, and then it sticks at -0.2.
    states = course(lambda _, x: [x[1], -x[0] - 0.3 * np.sign(x[1])], [2, 0], 1, 12)
    assert states[-1] == pytest.approx([-0.2, 0], abs=1e-3)


def test_an_on_off_rule_in_the_equations_holds_its_level():
    states = course(lambda _, x: [0.05 * (x[0] < 323) - (x[0] - 293) / 1000], [322.9], 10, 3)
    assert states[:, 0] == pytest.approx(323, abs=1e-3)


@pytest.mark.parametrize("hertz", [0.01, 0.1, 0.2, 0.4, 1, 6.4, 50])
def test_forcing_in_step_with_the_samples_is_seen(hertz):
    states = course(lambda time, _: [math.sin(math.pi * hertz * time) ** 2], [0], 10, 2)
    turn, at = 2 * math.pi * hertz, times(10, 2)
    assert worst_error(states, at / 2 - np.sin(turn * at) / (2 * turn)) < 1e-5


@pytest.mark.parametrize("rate", [0.1, 1e6])
def test_max_step_finds_a_short_burst_also_in_a_stiff_model(rate):
    def dosed(time, x):
        return [float(7.3 < time < 7.4), rate * (x[0] - x[1])]

    assert course(dosed, [0, 0], 10, 1, max_step=0.05)[0, 0] == pytest.approx(0.1, rel=1e-5)


def test_a_state_that_holds_only_rounding_does_not_stop_the_solver():
    def hanging(_, x):
        flow = 0.3 * x[0]
        return [x[1], 9.81 - 70 * x[0] - 9 * x[1], flow - flow / 3 - 2 * flow / 3]

    assert course(hanging, [0, 0, 0], 1, 40)[-1] == pytest.approx([9.81 / 70, 0, 0], abs=1e-9)


@pytest.mark.parametrize("unit", [1e-9, -1, 1e9])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("constant", [1e-5, 1e-7, 1e-12])
def test_a_substrate_is_used_up_and_no_more(constant, order, unit):
    def uptake(_, x):
        rate = x[0] ** order / (constant**order + x[0] ** order)
        return [-rate, rate, x[3], -x[2]]

    for period in (0.27, 0.63, 1.9):
        states = course(uptake, [1, 0, 1, 1e-3], period, 6, unit)
        at = times(period, 6)
        assert states[-1, :2] == pytest.approx([0, 1], abs=1e-6)
        assert states[:, 2] == pytest.approx(np.cos(at) + 1e-3 * np.sin(at), abs=1e-4)


@pytest.mark.parametrize("constant", [1e-5, 1e-7, 1e-8])
@pytest.mark.parametrize("period", [0.09, 0.27, 0.63])
def test_a_conversion_stops_at_one(constant, period):
    states = course(lambda _, x: [(1 - x[0]) / (constant + 1 - x[0])], [0], period, 15)
    assert states[-1, 0] == pytest.approx(1, abs=1e-6)


def test_a_state_passes_a_zero_at_which_its_rate_cannot_be_computed():
    states = course(lambda _, x: [-x[0] / x[0]], [1], 0.27, 6)
    assert states[:, 0] == pytest.approx(1 - times(0.27, 6))


@pytest.mark.parametrize("rate", [300, 1e4, 1e5, 1e7])
@pytest.mark.parametrize("period", [0.1, 0.18, 2])
def test_a_state_that_underflows_is_no_divergence(rate, period):
    states = course(lambda _, x: [-rate * x[0]], [1], period, 30)
    assert abs(states).max() < 1e-10


DIVERGING = {
    "square": lambda _, x: x * x,
    "cube": lambda _, x: x * x * x,
    "slow power": lambda _, x: 3 * abs(x) ** 1.2,
    "exponential": lambda _, x: math.exp(x),
    "overflow": lambda _, x: 500 * x,
    "not a number": lambda _, x: math.nan,
    "not a number later": lambda time, _: math.nan if time > 2 else 1.0,
    "pole in the state": lambda _, x: -1 / x,
    "pole in time": lambda time, _: 1 / (time - math.pi) ** 2,
}


@pytest.mark.parametrize("unit", [1e-7, 1e12])
@pytest.mark.parametrize("name", DIVERGING)
def test_a_solution_that_does_not_exist_is_divergence_and_found_soon(name, unit):
    calls = []

    def counted(time, x):
        calls.append(time)
        return [DIVERGING[name](time, x[0])]

    with pytest.raises(DivergenceError, match="no finite solution"):
        course(counted, [1], 5, 1, unit)
    assert len(calls) < 150_000
