"""Stability checks: of a filter, and of a linear law's loop with its own model, without limits.

A loop is given by its characteristic matrix D, for which the moves obey D(q)·Δu = 0, where q is
the backward shift z⁻¹. The zeros of det D are the closed loop's poles. They are counted by the
argument principle, as in Nyquist's criterion, which unlike finding them stays cheap and well
conditioned for step responses of thousands of samples.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from plantloop.core.arrays import Array
from plantloop.models.identified import IdentifiedModel

Complex = NDArray[np.complexfloating[Any, Any]]
CharacteristicMatrix = Callable[[Complex], Complex]
"""D at each of n values of q, in the shape (n, inputs, inputs). D(0) is the identity."""

UNSTABLE = "the loop is unstable on the law's own model, and will run to its limits or oscillate"

# Both admit an integrator whose coefficients were rounded to four decimals.
_MAX_FILTER_POLE = 1.0001
_MAX_POLE = 1.0002
_MAX_PHASE_STEP = 0.5  # rad
_MAX_BISECTIONS = 20
_MAX_FREQUENCIES = 20_000


def is_loop_unstable(matrix: CharacteristicMatrix, denominators: Sequence[Array] = ()) -> bool:
    """Whether the closed loop has a pole outside the unit circle.

    Args:
        matrix: D.
        denominators: Those in D that may be unstable themselves, in rising powers of q.
    """

    def phases(frequencies: Array) -> Complex:
        with np.errstate(all="ignore"):
            signs = np.linalg.slogdet(matrix(np.exp(-1j * frequencies) / _MAX_POLE))[0]
        return np.asarray(signs)

    # In radians per sample. Slow poles crowd near 0, and the negative half is a mirror image.
    frequencies = np.concatenate((np.geomspace(1e-6, 0.1, 250), np.linspace(0, np.pi, 250)))
    frequencies.sort()
    points = phases(frequencies)
    turns = np.angle(points[1:] * points[:-1].conj())
    for _ in range(_MAX_BISECTIONS):
        coarse = np.flatnonzero(abs(turns) > _MAX_PHASE_STEP)
        if not coarse.size or len(frequencies) > _MAX_FREQUENCIES:
            break
        middles = (frequencies[coarse] + frequencies[coarse + 1]) / 2
        frequencies = np.insert(frequencies, coarse + 1, middles)
        points = np.insert(points, coarse + 1, phases(middles))
        turns = np.angle(points[1:] * points[:-1].conj())
    # A FIR channel's denominator is 1, so these are short.
    open_loop = sum(int((abs(np.roots(each)) > _MAX_POLE).sum()) for each in denominators)
    return bool(open_loop - turns.sum() / np.pi > 0.5)


def response_to_moves(
    model: IdentifiedModel, outputs: Sequence[str], inputs: Sequence[str], shift: Complex
) -> Complex:
    """Return q·B/(A·Δ), from the moves of each v to each output; shape (n, outputs, inputs)."""
    channels = [[model.polynomials(output, tag) for tag in inputs] for output in outputs]
    gains = [[polyval(shift, each.b) / polyval(shift, each.a) for each in row] for row in channels]
    return np.asarray(np.array(gains) * shift / (1 - shift)).transpose(2, 0, 1)


def is_predictive_loop_unstable(
    step_response: Array, error_gain: Array, input_gain: Array | float = 0.0
) -> bool:
    """Whether Δu = -K·(free response) - Ku·(the inputs in force) is unstable on an exact model.

    The free response j samples ahead is Σ_i S(j + i)·Δu(k - i), over the moves made so far.

    Args:
        step_response: S(1) .. S(N), shape (N, outputs, inputs). It stays at S(N).
        error_gain: K, shape (inputs, outputs, P).
        input_gain: Ku, shape (inputs, inputs).
    """
    length, _, inputs = step_response.shape
    feedback = np.zeros((length + 2, inputs, inputs))
    feedback[0] = np.eye(inputs)
    feedback[1:] = input_gain
    for ahead in range(error_gain.shape[2]):
        later = step_response.take(np.arange(length + 1) + ahead + 1, axis=0, mode="clip")
        feedback[1:] += error_gain[:, :, ahead] @ later
    # The series ends in a constant, so Δ times it is a polynomial.
    polynomial = np.diff(feedback, axis=0, prepend=0)
    return is_loop_unstable(lambda shift: np.asarray(polyval(shift, polynomial)).transpose(2, 0, 1))


def largest_pole(denominator: Array) -> float:
    """Return the largest modulus among the poles of 1/denominator(z⁻¹), or 0 if it has none."""
    return float(np.abs(np.roots(denominator)).max(initial=0))


def is_unstable(denominator: Array) -> bool:
    """Whether 1/denominator(z⁻¹) grows faster than an integrator."""
    return largest_pole(denominator) > _MAX_FILTER_POLE
