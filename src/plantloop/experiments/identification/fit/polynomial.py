"""Polynomial models by least squares (ARX) or recursive extended least squares (NARIMAX).

The model forms are those of Çağatay and Karacan, Turkish Journal of Engineering 6(1), 40-53
(2022). Both fits see low-pass filtered data: unfiltered, sensor noise ruins the gain of a slow
plant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from plantloop.controllers.estimators.ekf import kalman_update
from plantloop.core.arrays import Array
from plantloop.experiments.identification.fit.regression import lagged, projection
from plantloop.models.identified import Polynomials

_INITIAL_COVARIANCE = 1e10


class ChannelResponse(NamedTuple):
    """One experiment: each input's v, the output's deviation, and whether it starts at rest."""

    inputs: Sequence[Array]
    output: Array
    at_rest: bool


def fit_arx(responses: list[ChannelResponse], na: int, nb: int, pole: float) -> list[Polynomials]:
    """Fit A·y(t) = Σ B·v(t-1) to data that passed twice through (1 - pole)/(1 - pole·z⁻¹).

    Returns:
        A channel for each input, all with the same A.
    """
    tables, gains = _tables(responses, na, nb, pole, passes=2, differenced=False)
    table = np.vstack(tables)
    theta = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    a = np.append(1, theta[:na])
    return [Polynomials(a, b, np.ones(1)) for b in gains * theta[na:].reshape(-1, nb)]


def fit_narimax(
    responses: list[ChannelResponse], na: int, nb: int, pole: float
) -> list[Polynomials]:
    """Fit A·Δy(t) = Σ B·Δv(t-1) + (1 + c1·z⁻¹)·e(t) to data that was filtered three times.

    The recursion has no forgetting, and takes the residual after each update as e.

    Returns:
        A channel for each input, all with the same A and C.
    """
    tables, gains = _tables(responses, na, nb, pole, passes=3, differenced=True)
    theta = np.zeros(tables[0].shape[1])
    covariance = _INITIAL_COVARIANCE * np.eye(len(theta))
    for table in tables:
        residual = 0.0
        for regressors in table:
            # The last column holds Δy(t), and its place in the regressors is that of e(t-1).
            target = regressors[-1]
            regressors[-1] = residual
            cross, variance, covariance = kalman_update(covariance, regressors, 1.0)
            residual = (target - regressors @ theta) / variance
            theta += cross * residual
    a = np.append(1, theta[:na])
    c = np.append(1, theta[-1])
    return [Polynomials(a, b, c) for b in gains * theta[na:-1].reshape(-1, nb)]


def _tables(
    responses: list[ChannelResponse], na: int, nb: int, pole: float, passes: int, differenced: bool
) -> tuple[list[Array], Array]:
    """Return rows of (-y(t-1).., v(t-1).., y(t)) for each experiment, and a factor for each B."""

    def filtered(values: Array) -> Array:
        if differenced:
            values = np.diff(values, axis=0, prepend=0)
        for _ in range(passes):
            values = np.asarray(lfilter([1 - pole], [1, -pole], values, axis=0))
        return values

    units = [_unit(v) for v in zip(*(each.inputs for each in responses), strict=True)]
    output_unit = _unit([each.output for each in responses])
    tables = []
    for each in responses:
        y = filtered(each.output / output_unit)
        inputs = [filtered(v / unit) for v, unit in zip(each.inputs, units, strict=True)]
        table = np.column_stack([-lagged(y, na), *(lagged(v, nb) for v in inputs), y])
        if not each.at_rest:
            # An offset, and earlier samples that are not known, add just these to the equations.
            unknown = filtered(np.column_stack([np.ones(len(y)), np.eye(len(y), max(na, nb))]))
            table -= unknown @ projection(unknown, table)
        tables.append(table)
    return tables, output_unit / np.array(units)[:, None]


def _unit(signals: Sequence[Array]) -> float:
    """Return the power of 1000 nearest to the signals' range.

    The recursion's initial covariance suits numbers near 1, not pascals or cubic metres a second.
    """
    span = max(float(np.ptp(each)) for each in signals)
    return float(1000.0 ** round(np.log10(span) / 3)) if span else 1.0
