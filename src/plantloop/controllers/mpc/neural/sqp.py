"""The move by sequential quadratic programming; a module of its own, as scipy loads slowly."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from plantloop.controllers.mpc.neural.moves import MoveProblem
from plantloop.core.arrays import Array


def optimal_move(problem: MoveProblem, iterations: int) -> tuple[float, bool]:
    """Minimise Σ (target - output)² over the horizon + λ·move² by SQP, within the margins.

    Returns:
        The input, and whether it keeps the margins. Where the solver finds none that does, the
        input is the best within the limits alone.
    """
    targets = np.array(problem.targets)
    indices = [index for index, _ in problem.margins]
    margins = np.array([margin for _, margin in problem.margins])

    @cache
    def linearise(value: float) -> tuple[Array, Array]:
        forecast = problem.forecast(value)
        return targets - forecast.outputs, np.array(forecast.sensitivities)

    def cost(point: Array) -> tuple[float, Array]:
        errors, slopes = (each[:-1] for each in linearise(point.item()))
        move = point.item() - problem.previous
        slope = 2 * (problem.move_weight * move - errors.dot(slopes))
        return errors.dot(errors) + problem.move_weight * move**2, np.array([slope])

    def slacks(point: Array) -> Array:
        errors = linearise(point.item())[0][indices]
        return np.concatenate((margins - errors, margins + errors))

    def slack_slopes(point: Array) -> Array:
        slopes = linearise(point.item())[1][indices]
        return np.concatenate((slopes, -slopes))[:, None]

    def solve(*constraints: Any) -> tuple[float, bool]:
        result = minimize(
            cost,
            [problem.clip(problem.previous)],
            jac=True,
            method="SLSQP",
            bounds=[problem.limits],
            constraints=constraints,
            options={"ftol": 1e-10, "maxiter": iterations},
        )
        return problem.clip(result.x.item()), bool(result.success)

    value, solved = solve({"type": "ineq", "fun": slacks, "jac": slack_slopes})
    return (value, True) if solved else (solve()[0], False)
