"""Whether a filter that a law runs would grow by itself."""

import numpy as np

from plantloop.core.arrays import Array

# An integrator whose coefficients were rounded to four decimals can be this far outside.
_ROUNDING = 1e-4


def largest_pole(denominator: Array) -> float:
    """Return the largest modulus among the poles of 1/denominator(z⁻¹), or 0 if it has none."""
    return float(np.abs(np.roots(denominator)).max(initial=0))


def is_unstable(denominator: Array) -> bool:
    """Whether 1/denominator(z⁻¹) grows faster than an integrator."""
    return largest_pole(denominator) > 1 + _ROUNDING
