"""Finite impulse responses by smoothed least squares.

After Shi, Wang, Yuan and Wang, Journal of Applied Mathematics 2013, article 587841, with a
roughness penalty added: without it, noise in the late coefficients makes a DMC loop oscillate.
"""

import numpy as np

from plantloop.core.arrays import Array


def fitted_lags(length: int) -> int:
    """Return the number of coefficients to fit, of which the first ``length`` are kept.

    The last ones absorb the response's tail, and would disturb the loop long after a move.
    """
    return length + length // 2


def impulse_responses(triangle: Array, inputs: int, lags: int, smoothing: float) -> Array:
    """Minimise ‖y - Σ h(l)·u(k-l)‖² + smoothing·Σ l⁴·(h(l+1) - h(l))².

    Args:
        triangle: From ``regression.lag_triangle``, with the outputs.
        inputs: The number of inputs.
        lags: The number of coefficients in each h.
        smoothing: The penalty's weight.

    Returns:
        h, of shape (inputs, lags, outputs), for inputs in units of their amplitude.
    """
    unknowns = inputs * lags
    weights = np.sqrt(smoothing) * np.arange(1, lags)[:, None] ** 2
    penalty = np.kron(np.eye(inputs), weights * np.diff(np.eye(lags), axis=0))
    matrix = np.vstack([triangle[:, :unknowns], penalty])
    targets = np.pad(triangle[:, unknowns:], ((0, len(penalty)), (0, 0)))
    return np.asarray(np.linalg.lstsq(matrix, targets)[0]).reshape(inputs, lags, -1)
