"""Integration of ordinary differential equations over one sample.

A sample is short, so a library solver spends most of it starting up. Equal Runge-Kutta steps on
plain floats are tried first, and whatever they do not get right goes to the adaptive solvers.
Each state's error is measured against that state alone, so its unit does not matter.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from plantloop.models.runge_kutta import Derivatives, runge_kutta

_TOLERANCE = 1e-6  # of a state's size
# Of the largest relative movement. It counts where all states have large offsets, as in K or Pa.
_MOVEMENT_TOLERANCE = 1e-2
_ROUNDING = 1e-12  # of a state's size
_REFINEMENTS = (1, 4, 16)
_MAX_STEPS = 2000


class _ZeroCrossingError(Exception):
    """The equations carry a state through zero. The argument is its index."""


# A model that computes with numpy would warn of each overflow in a step that is thrown away.
@np.errstate(all="ignore")
def integrate(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float, max_step: float
) -> Sequence[float]:
    """Return the state ``seconds`` after ``time``.

    Args:
        derivatives: dx/dt as a function of time (s) and state.
        time: The start, s.
        state: The state at the start.
        seconds: The length of the interval, s.
        max_step: The longest step, s.

    Raises:
        DivergenceError: No finite solution was found.
    """
    end = _solve(derivatives, time, state, seconds, max_step)
    # A rate such as -x/(K + x) dies away so close to zero that any solver can step past the place.
    # So a change of sign stands only if the rate at zero itself leads across.
    sides = {
        index: math.copysign(1.0, before)
        for index, before in enumerate(state)
        if before < 0 < end[index] or end[index] < 0 < before
    }
    while sides:
        try:
            bounded = _solve(partial(_bounded, derivatives, sides), time, state, seconds, max_step)
        except _ZeroCrossingError as crossing:
            del sides[crossing.args[0]]
        else:
            return [0.0 if sides.get(i, 0) * x < 0 else x for i, x in enumerate(bounded)]
    return end


def _bounded(
    derivatives: Derivatives, sides: Mapping[int, float], time: float, state: Sequence[float]
) -> Sequence[float]:
    """Return the rates with zero in place of each state that has left its side of zero."""
    crossed = [index for index, side in sides.items() if side * state[index] < 0]
    if not crossed:
        return derivatives(time, state)
    try:
        rates = derivatives(time, [0.0 if i in crossed else x for i, x in enumerate(state)])
    except (ArithmeticError, ValueError) as error:  # as for sin(x)/x
        raise _ZeroCrossingError(crossed[0]) from error
    for index in crossed:
        if not sides[index] * rates[index] >= 0:
            raise _ZeroCrossingError(index)
    return rates


def _solve(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float, max_step: float
) -> Sequence[float]:
    for refinement in _REFINEMENTS:
        steps = refinement * max(1, math.ceil(seconds / max_step))
        if steps > _MAX_STEPS:
            break
        try:
            end, errors = runge_kutta(derivatives, time, state, seconds, steps)
        except (ArithmeticError, ValueError):
            # An unstable step can leave the domain of exp or log while the solution does not.
            continue
        if _is_accurate(state, end, errors):
            return end
    # Imported late: most runs never get here, and scipy is slow to load and large.
    from plantloop.models.adaptive_integration import integrate_adaptively

    return integrate_adaptively(derivatives, time, state, seconds, max_step)


def _is_accurate(start: Sequence[float], end: Sequence[float], errors: Sequence[float]) -> bool:
    largest_error = 0.0
    largest_movement = 0.0
    for before, after, error in zip(start, end, errors, strict=True):
        size = max(abs(after), abs(before))
        if not error <= _TOLERANCE * size < math.inf:
            return False
        if size:
            largest_error = max(largest_error, error / size)
            largest_movement = max(largest_movement, abs(after - before) / size)
    return largest_error <= _MOVEMENT_TOLERANCE * largest_movement + _ROUNDING
