"""Which rows of a long run to plot, so that no spike and no gap is lost."""

import math

import numpy as np
from numpy.typing import NDArray

from plantloop.record.data import Array

STRETCHES = 500
"""About one for each two pixels of a plot."""


def telling_rows(table: Array, stretch: int) -> NDArray[np.intp]:
    """Return both ends, and each column's lowest, highest and a Bad row in each ``stretch``."""
    count, stretch = len(table), min(stretch, len(table))
    if stretch <= 4:
        return np.arange(count)
    padded = np.pad(table, ((0, -count % stretch), (0, 0)), mode="edge")
    stretches = padded.reshape(-1, stretch, table.shape[1])
    bad = np.isnan(stretches)
    starts = np.arange(0, count, stretch)[:, None]
    rows = [
        np.array([0, count - 1]),
        (starts + np.where(bad, np.inf, stretches).argmin(axis=1)).ravel(),
        (starts + np.where(bad, -np.inf, stretches).argmax(axis=1)).ravel(),
        (starts + bad.argmax(axis=1))[bad.any(axis=1)],
    ]
    return np.unique(np.concatenate(rows))


def extremes(values: Array, stretches: int = STRETCHES) -> NDArray[np.intp]:
    """Return the rows to plot of one series: all, if there are few."""
    return telling_rows(values[:, None], math.ceil(len(values) / stretches))
