"""The linear algebra that the fits share."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from plantloop.core.arrays import Array
from plantloop.experiments.identification.fit.experiment import Deviations
from plantloop.models.identified import Polynomials

_BLOCK = 4096


def lagged(values: Array, count: int) -> Array:
    """Return a view whose row t is x(t-1) .. x(t-``count``), with zeros before the start."""
    return sliding_window_view(np.pad(values, (count, 0))[:-1], count)[:, ::-1]


def simulate(channel: Polynomials, deviation: Array) -> Array:
    """Return y = (B/A)·v(t-1), from rest and without any measurement."""
    return np.asarray(lfilter(np.append(0, channel.b), channel.a, deviation))


def is_stable(channel: Polynomials) -> bool:
    """Whether every pole lies inside the unit circle."""
    finite = all(np.isfinite(polynomial).all() for polynomial in channel)
    return finite and bool(np.all(np.abs(np.roots(channel.a)) < 1))


def free_responses(channel: Polynomials, length: int) -> Array:
    """Return columns that span a channel's responses to any initial state."""
    order = max(len(channel.a) - 1, len(channel.b))
    return np.asarray(lfilter([1.0], channel.a, np.eye(length, order), axis=0))


def projection(columns: Array, values: Array) -> Array:
    """Return the weights of the columns, which may be dependent, that best match the values."""
    return np.asarray(np.linalg.lstsq(columns, values, rcond=1e-10)[0])


def fit_percent(measured: Array, predicted: Array) -> float:
    """Return 100·(1 - ‖y - ŷ‖/‖y - mean y‖) over the Good samples; NaN if y is constant."""
    good = np.isfinite(measured)
    if not good.any() or np.ptp(measured[good]) == 0:
        return float("nan")
    error = measured[good] - predicted[good]
    spread = measured[good] - measured[good].mean()
    return float(100 * (1 - np.linalg.norm(error) / np.linalg.norm(spread)))


def half_spans(data: Sequence[Deviations], inputs: Sequence[str]) -> Array:
    """Return each input's largest amplitude: half of its range in an experiment."""
    spans = [[np.ptp(each.inputs[tag]) for each in data if tag in each.inputs] for tag in inputs]
    return np.array([max(each) / 2 for each in spans])


def lag_triangle(
    data: Sequence[Deviations], inputs: Sequence[str], lags: int, outputs: Sequence[str] = ()
) -> Array:
    """Return the square R of a QR factorisation of [lagged inputs, outputs] over the fitted rows.

    Inputs are in units of their amplitude. R stands for all the rows in any least-squares problem,
    and is built a block at a time, so that memory does not grow with the rows times the lags.
    """
    width = len(inputs) * lags + len(outputs)
    triangle = np.zeros((width, width))
    amplitudes = half_spans(data, inputs)
    for each in data:
        moved = {tag: u - each.levels[tag] for tag, u in each.inputs.items()}
        parts = [
            lagged(moved.get(tag, np.zeros(each.split)) / size, lags)
            for tag, size in zip(inputs, amplitudes, strict=True)
        ] + [each.outputs[tag][:, None] for tag in outputs]
        # Without a rest, the first rows depend on inputs that were not recorded.
        parts = [part[0 if each.at_rest else lags : each.split] for part in parts]
        for block in _blocks(parts, centred=not each.at_rest):
            triangle[:] = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    return triangle


def _blocks(parts: Sequence[Array], centred: bool) -> Iterator[Array]:
    rows = len(parts[0])
    means = np.hstack([part.mean(axis=0) for part in parts]) if centred and rows else 0.0
    for start in range(0, rows, _BLOCK):
        yield np.hstack([part[start : start + _BLOCK] for part in parts]) - means
