"""Classical fourth-order Runge-Kutta in equal steps, with an estimate of each state's error."""

import math
from collections.abc import Callable, Sequence

Derivatives = Callable[[float, Sequence[float]], Sequence[float]]

# Where in a step the slope of a cubic interpolant is furthest off. The share is irrational, so no
# periodic forcing has the same phase there as at the step's start, middle and end.
_PROBE = 0.5 - math.sqrt(3) / 6
# The cubic Hermite basis there, for the step's change and for the slopes at its two ends.
_CHANGE = _PROBE**2 * (3 - 2 * _PROBE)
_START = _PROBE * (1 - _PROBE) ** 2
_END = _PROBE**2 * (_PROBE - 1)
# The basis's derivatives. That for the change is 1, and that for the end is minus this one.
_START_SLOPE = math.sqrt(3) / 6
# Shares of a rate. A simple pole within a step makes a defect of over 0.12 of the rate's variation.
_MAX_DEFECT = 0.05
_STEADY_VARIATION = 1e-2
_ROUNDING = 1e-12
_MIN_MOVEMENT = 1e-6  # of a state in a step; the rate of one at rest is mostly rounding


def runge_kutta(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float, steps: int
) -> tuple[Sequence[float], Sequence[float]]:
    """Return the state ``seconds`` after ``time``, and each state's largest error in one step.

    The error is the larger of two estimates, each of which is blind to something. One compares
    the last stage with the slope at the step's end; it misses forcing by time, and a kink that
    both have passed. The other is the defect: by how much the cubic through the step's ends
    fails the equations at one point between them. It is infinite where a rate is NaN, or where
    a steady rate varies as no smooth one does: the step may then have passed a narrow pole.
    """
    step = seconds / steps
    half = step / 2
    sixth = step / 6
    errors = [0.0] * len(state)
    first = derivatives(time, state)
    for _ in range(steps):
        second = derivatives(time + half, [x + half * k for x, k in zip(state, first, strict=True)])
        third = derivatives(time + half, [x + half * k for x, k in zip(state, second, strict=True)])
        fourth = derivatives(time + step, [x + step * k for x, k in zip(state, third, strict=True)])
        sums = [
            a + 2 * (b + c) + d for a, b, c, d in zip(first, second, third, fourth, strict=True)
        ]
        end = [x + sixth * total for x, total in zip(state, sums, strict=True)]
        last = derivatives(time + step, end)
        between = [
            x + step * (_CHANGE / 6 * total + _START * a + _END * e)
            for x, total, a, e in zip(state, sums, first, last, strict=True)
        ]
        probe = derivatives(time + _PROBE * step, between)
        for index, total in enumerate(sums):
            slope = total / 6 + _START_SLOPE * (first[index] - last[index])
            defect = abs(slope - probe[index])
            error = step * defect
            variation = abs(first[index] - last[index])
            if defect > _MAX_DEFECT * variation and step * abs(slope) > _MIN_MOVEMENT * abs(
                end[index]
            ):
                variation = max(variation, abs(first[index] - second[index]))
                is_steady = variation < _STEADY_VARIATION * abs(slope)
                if is_steady and defect > _MAX_DEFECT * variation + _ROUNDING * abs(slope):
                    error = math.inf
            if not error <= errors[index]:
                errors[index] = error if error < math.inf else math.inf
            if (error := sixth * abs(fourth[index] - last[index])) > errors[index]:
                errors[index] = error
        time += step
        state = end
        first = last
    return state, errors
