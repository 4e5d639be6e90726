"""Integration of ordinary differential equations over one sample.

A sample is short, so a library solver spends most of it starting up. Classical Runge-Kutta on
plain floats is tried first; its error estimate hands stiff cases over to LSODA.
"""

import math
import warnings
from collections.abc import Callable, Sequence

from plantloop.errors import DivergenceError

Derivatives = Callable[[float, Sequence[float]], Sequence[float]]

_TOLERANCE = 1e-6
_REFINEMENTS = (1, 4, 16)
_MOST_STEPS = 2000


def integrate(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float, max_step: float
) -> Sequence[float]:
    """Return the state ``seconds`` after ``time``.

    Args:
        derivatives: dx/dt as a function of time (s) and state.
        time: The start, s.
        state: The state at the start.
        seconds: How far to go, s.
        max_step: The longest Runge-Kutta step, s.

    Raises:
        DivergenceError: No finite solution was found.
    """
    for refinement in _REFINEMENTS:
        steps = refinement * max(1, math.ceil(seconds / max_step))
        if steps > _MOST_STEPS:
            break
        try:
            result = _runge_kutta(derivatives, time, state, seconds / steps, steps)
        except (ArithmeticError, ValueError):
            # An unstable step can leave the domain of exp or log while the solution does not.
            continue
        if result is not None:
            return result
    return _lsoda(derivatives, time, state, seconds)


def _runge_kutta(
    derivatives: Derivatives, time: float, state: Sequence[float], step: float, steps: int
) -> Sequence[float] | None:
    """Take fourth-order steps, or return None as soon as one is too inaccurate.

    The slope at a step's end, which the next step needs anyway, gives an embedded third-order
    solution. The two differ by step/6 times (fourth slope - end slope).
    """
    half, sixth = step / 2, step / 6
    first = derivatives(time, state)
    for _ in range(steps):
        second = derivatives(time + half, [x + half * k for x, k in zip(state, first, strict=True)])
        third = derivatives(time + half, [x + half * k for x, k in zip(state, second, strict=True)])
        time += step
        fourth = derivatives(time, [x + step * k for x, k in zip(state, third, strict=True)])
        state = [
            x + sixth * (a + 2 * (b + c) + d)
            for x, a, b, c, d in zip(state, first, second, third, fourth, strict=True)
        ]
        first = derivatives(time, state)
        for x, before, after in zip(state, fourth, first, strict=True):
            if not sixth * abs(before - after) <= _TOLERANCE * (1 + abs(x)) < math.inf:
                return None
    return state


def _lsoda(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float
) -> Sequence[float]:
    # Imported late: most runs never get here, and scipy is slow to load and large.
    from scipy.integrate import ODEintWarning, odeint

    with warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            path = odeint(
                lambda values, at: derivatives(at, values.tolist()),
                state,
                [time, time + seconds],
                rtol=1e-9,
                atol=1e-10,
                mxstep=20_000,
            )
        except (ODEintWarning, ArithmeticError) as error:
            raise DivergenceError("its equations have no finite solution") from error
    result = [float(value) for value in path[-1]]
    if not all(map(math.isfinite, result)):
        raise DivergenceError("its state is no longer finite")
    return result
