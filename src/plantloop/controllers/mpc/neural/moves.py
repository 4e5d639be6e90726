"""The choice of one move from a forecast, and its solution by Kamesh and Rani (2017)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plantloop.controllers.mpc.neural.network import NetworkForecast

_CONSTRAINT_GAIN = 1e-5  # the paper's; so small that the correction barely moves the input
_MIN_SENSITIVITY = 1e-6
_ERROR_TOLERANCE = 1e-3
_MIN_MOVE = 1e-6


@dataclass(frozen=True)
class MoveProblem:
    """The problem of one sample: an input, held for N samples, is to make the output track.

    Attributes:
        forecast: Gives N + 1 outputs and sensitivities for an input.
        targets: The reference 1 to N + 1 samples ahead.
        previous: The input in force.
        limits: The lowest and highest input.
        move_weight: λ.
        output_margin: How far from its target the first output may be.
        terminal_margin: How far from its target output N + 1 may be.
    """

    forecast: Callable[[float], NetworkForecast]
    targets: list[float]
    previous: float
    limits: tuple[float, float]
    move_weight: float
    output_margin: float
    terminal_margin: float

    @property
    def margins(self) -> tuple[tuple[int, float], ...]:
        """Each constrained index of the forecast, with its margin."""
        return (0, self.output_margin), (-1, self.terminal_margin)

    def clip(self, value: float) -> float:
        """Return the nearest input within the limits."""
        return float(min(max(value, self.limits[0]), self.limits[1]))


def filtered_move(
    problem: MoveProblem, variance: float, process_noise: float, iterations: int
) -> tuple[float, float]:
    """Estimate the input with an iterated Kalman filter whose measurements are the targets.

    With errors d and sensitivities g, both (N,), iteration n is the paper's equations 12 to 18::

        P += q,    R += (d·dᵀ - R)/(n + 1), from R = I
        K = P/(1 + λ)·(P·g·gᵀ + R)⁻¹·g,    u += Kᵀ·d,    P *= 1 - (1 + λ/(1 + λ))·Kᵀ·g

    followed by its correction for a violated margin. The paper divides by n, which makes the
    first R singular. Here R = (I + Σ d·dᵀ)/(n + 1), so the Sherman-Morrison identity gives its
    inverse and K without solving anything.

    Args:
        problem: The forecast, the targets and the limits.
        variance: P, the input's variance, from the previous sample.
        process_noise: q.
        iterations: The iteration limit.

    Returns:
        The input, and P for the next sample.
    """
    targets = np.array(problem.targets[:-1])
    weight = problem.move_weight
    inverse = np.eye(len(targets))  # of I + Σ d·dᵀ
    value = problem.previous
    forecast = problem.forecast(value)
    for iteration in range(1, iterations + 1):
        errors = targets - forecast.outputs[:-1]
        slopes = np.array(forecast.sensitivities[:-1])
        spread = inverse.dot(errors)
        inverse -= spread[:, None] * (spread / (1 + spread.dot(errors)))
        direction = inverse.dot(slopes)
        variance += process_noise
        information = variance * (iteration + 1) * float(direction.dot(slopes))
        gain = variance * (iteration + 1) / ((1 + weight) * (1 + information))
        move = gain * float(direction.dot(errors))
        explained = information / ((1 + weight) * (1 + information))  # Kᵀ·g
        variance = max(0.0, variance * (1 - (1 + weight / (1 + weight)) * explained))

        forecast = problem.forecast(value + move)
        if corrections := _corrections(problem, forecast):
            move += sum(corrections)
            variance = 0.0
        value += move
        at_limit = not problem.limits[0] < value < problem.limits[1]
        on_target = sum(map(abs, errors.tolist())) < _ERROR_TOLERANCE * len(errors)
        if at_limit or on_target or abs(move) < _MIN_MOVE:
            break
        if corrections:
            forecast = problem.forecast(value)
    return problem.clip(value), variance


def _corrections(problem: MoveProblem, forecast: NetworkForecast) -> list[float]:
    """Return a change of input for each margin that the forecast violates."""
    corrections = []
    for index, margin in problem.margins:
        error = problem.targets[index] - forecast.outputs[index]
        slope = forecast.sensitivities[index]
        if abs(error) > margin and abs(slope) > _MIN_SENSITIVITY:
            excess = error - margin if error > 0 else error + margin
            corrections.append(_CONSTRAINT_GAIN * excess / slope)
    return corrections
