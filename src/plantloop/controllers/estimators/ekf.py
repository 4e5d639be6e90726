"""The measurement update of the extended Kalman filter."""

from plantloop.core.arrays import Array


def kalman_update(covariance: Array, gradient: Array, noise: float) -> tuple[Array, float, Array]:
    """Update the covariance P for one scalar measurement y = h(x) + noise.

    With g = ∂h/∂x, and r the variance of the noise::

        c = P·g,    s = gᵀ·c + r,    P⁺ = P - c·cᵀ/s

    The Kalman gain is c/s, so the caller adds c·(y - h(x))/s to its estimate. With r = 1 and
    the regressors as g, this is a step of recursive least squares.

    Args:
        covariance: P, shape (n, n).
        gradient: g, shape (n,).
        noise: r.

    Returns:
        The cross-covariance c, the innovation's variance s, and P⁺.
    """
    cross = covariance @ gradient
    variance = gradient.dot(cross) + noise
    return cross, variance, covariance - cross[:, None] * cross / variance
