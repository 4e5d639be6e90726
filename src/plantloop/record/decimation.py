"""Min-max decimation: picks the rows of a long run to plot, so that no spike or gap is lost."""

import math

import numpy as np
from numpy.typing import NDArray

from plantloop.record.data import Array

PLOT_BUCKETS = 500
"""The number of buckets of consecutive rows: about one for each two pixels of a plot."""


def min_max_rows(table: Array, bucket_size: int) -> NDArray[np.intp]:
    """Return the first and last row, and each column's lowest, highest and a Bad row by bucket."""
    count = len(table)
    bucket_size = min(bucket_size, count)
    if bucket_size <= 4:
        return np.arange(count)
    padded = np.pad(table, ((0, -count % bucket_size), (0, 0)), mode="edge")
    buckets = padded.reshape(-1, bucket_size, table.shape[1])
    bad = np.isnan(buckets)
    starts = np.arange(0, count, bucket_size)[:, None]
    rows = [
        np.array([0, count - 1]),
        (starts + np.where(bad, np.inf, buckets).argmin(axis=1)).ravel(),
        (starts + np.where(bad, -np.inf, buckets).argmax(axis=1)).ravel(),
        (starts + bad.argmax(axis=1))[bad.any(axis=1)],
    ]
    return np.unique(np.concatenate(rows))


def extremes(values: Array, buckets: int = PLOT_BUCKETS) -> NDArray[np.intp]:
    """Return the rows to plot of one series: all, if there are few."""
    return min_max_rows(values[:, None], math.ceil(len(values) / buckets))
