"""Predicts one channel A·Δy(t) = B·Δv(t-1) + C·e(t), where Δ = 1 - z⁻¹."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from plantloop.controllers.common.stability import Complex
from plantloop.core.arrays import Array
from plantloop.models.identified import Polynomials


class Diophantine(NamedTuple):
    """The solutions of C = E_j·Δ·A + z⁻ʲ·F_j and E_j·B = G_j·C + z⁻ʲ·H_j for j = 1..N.

    Attributes:
        g: The coefficients of G_N, which are the step response; shape (N,).
        f: Row j-1 holds F_j, in rising powers of z⁻¹.
        h: Row j-1 holds H_j.
    """

    g: Array
    f: Array
    h: Array


def solve_diophantine(channel: Polynomials, horizon: int) -> Diophantine:
    """Solve both equations by long division, one term for each sample of the horizon."""
    a, f = _padded(np.convolve(channel.a, [1.0, -1.0]), channel.c)
    b, c, h = _padded(channel.b, channel.c, np.zeros(1))
    solution = Diophantine(
        np.empty(horizon), np.empty((horizon, len(f) - 1)), np.empty((horizon, len(h) - 1))
    )
    for j in range(horizon):
        e = f[0]
        dividend = h + e * b
        solution.g[j] = dividend[0]
        solution.f[j] = (f - e * a)[1:]
        solution.h[j] = (dividend - dividend[0] * c)[1:]
        f = np.append(solution.f[j], 0)
        h = np.append(solution.h[j], 0)
    return solution


def _padded(*polynomials: Array) -> list[Array]:
    """Return the polynomials, padded with zeros to the length of the longest."""
    width = max(map(len, polynomials))
    return [np.pad(each, (0, width - len(each))) for each in polynomials]


class GpcPredictor:
    """A channel's free response f_j = F_j·(y/C)(t) + H_j·(Δv/C)(t-1), starting from rest at 0.

    Attributes:
        step_response: Shape (horizon,).
    """

    def __init__(self, channel: Polynomials, horizon: int) -> None:
        self.step_response, self._f, self._h = solve_diophantine(channel, horizon)
        self._c = channel.c[1:]
        # Newest first. F and H are never shorter than the part of C that needs a past.
        self._outputs = np.zeros(self._f.shape[1])
        self._moves = np.zeros(self._h.shape[1])

    def reset(self) -> None:
        """Return to rest."""
        self._outputs[:] = 0
        self._moves[:] = 0

    def update(self, output: float, move: float) -> None:
        """Take y(t) and Δv(t-1)."""
        for past, value in ((self._outputs, output), (self._moves, move)):
            filtered = value - self._c @ past[: len(self._c)]
            past[1:] = past[:-1]
            past[:1] = filtered

    def feedback(self, gain: Array, shift: Complex) -> tuple[Complex, Complex]:
        """Return the transfer functions from y and from Δv to ``gain`` times the free response.

        For a gain of shape (rows, horizon) and n values of z⁻¹, each has the shape (n, rows).
        """
        scale = 1 / polyval(shift, np.append(1, self._c))
        of_outputs = polyval(shift, (gain @ self._f).T) * scale
        of_moves = polyval(shift, np.pad((gain @ self._h).T, ((1, 0), (0, 0)))) * scale
        return of_outputs.T, of_moves.T

    def free_response(self) -> Array:
        """Return y(t+1) .. y(t+N) if v stays where it is."""
        return self._f @ self._outputs + self._h @ self._moves
