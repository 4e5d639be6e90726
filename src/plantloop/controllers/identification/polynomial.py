"""One channel by least squares (ARX) or recursive extended least squares (NARIMAX).

The model forms are those of Çağatay and Karacan, Turkish Journal of Engineering 6(1), 40-53
(2022). Both fits see low-pass filtered data: unfiltered, sensor noise ruins the gain of a slow
plant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from plantloop.controllers.identification.model import Array, Polynomials
from plantloop.controllers.identification.regression import lagged, projection

_INITIAL_COVARIANCE = 1e10


class Response(NamedTuple):
    """An input's v and the output's deviation in one experiment, and whether it starts at rest."""

    input: Array
    output: Array
    at_rest: bool


def fit_arx(responses: Sequence[Response], na: int, nb: int, pole: float) -> Polynomials:
    """Fit A·y(t) = B·v(t-1) to data that passed twice through (1 - pole)/(1 - pole·z⁻¹)."""
    tables, gain = _tables(responses, na, nb, pole, passes=2, differenced=False)
    table = np.vstack(tables)
    theta = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return Polynomials(np.append(1, theta[:na]), gain * theta[na:], np.ones(1))


def fit_narimax(responses: Sequence[Response], na: int, nb: int, pole: float) -> Polynomials:
    """Fit A·Δy(t) = B·Δv(t-1) + (1 + c1·z⁻¹)·e(t) to data that was filtered three times.

    The recursion has no forgetting, and takes the residual after each update as e.
    """
    tables, gain = _tables(responses, na, nb, pole, passes=3, differenced=True)
    theta = np.zeros(na + nb + 1)
    covariance = _INITIAL_COVARIANCE * np.eye(len(theta))
    for table in tables:
        residual = 0.0
        for regressors in table:
            # The last column holds Δy(t), and its place in the regressors is that of e(t-1).
            target, regressors[-1] = regressors[-1], residual
            direction = covariance @ regressors
            divisor = 1 + regressors @ direction
            residual = (target - regressors @ theta) / divisor
            theta += direction * residual
            covariance -= direction[:, None] * direction / divisor
    return Polynomials(np.append(1, theta[:na]), gain * theta[na:-1], np.append(1, theta[-1]))


def _tables(
    responses: Sequence[Response], na: int, nb: int, pole: float, passes: int, differenced: bool
) -> tuple[list[Array], float]:
    """Return rows of (-y(t-1).., v(t-1).., y(t)) for each experiment, and the factor for B."""

    def filtered(values: Array) -> Array:
        if differenced:
            values = np.diff(values, axis=0, prepend=0)
        for _ in range(passes):
            values = np.asarray(lfilter([1 - pole], [1, -pole], values, axis=0))
        return values

    input_unit = _unit([each.input for each in responses])
    output_unit = _unit([each.output for each in responses])
    tables = []
    for each in responses:
        v, y = filtered(each.input / input_unit), filtered(each.output / output_unit)
        table = np.column_stack([-lagged(y, na), lagged(v, nb), y])
        if not each.at_rest:
            # An offset, and earlier samples that are not known, add just these to the equations.
            unknown = filtered(np.column_stack([np.ones(len(y)), np.eye(len(y), max(na, nb))]))
            table -= unknown @ projection(unknown, table)
        tables.append(table)
    return tables, output_unit / input_unit


def _unit(signals: Sequence[Array]) -> float:
    """Return the power of 1000 nearest to the signals' range.

    The recursion's initial covariance suits numbers near 1, not pascals or cubic metres a second.
    """
    span = max(float(np.ptp(each)) for each in signals)
    return float(1000.0 ** round(np.log10(span) / 3)) if span else 1.0
