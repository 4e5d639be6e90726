"""The recent past of every trended item, in a fixed amount of memory."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from plantloop.protocol import node_ids

Array = NDArray[np.float64]
Points = tuple[tuple[float, float | None], ...]

MAX_SAMPLES = 100_000
_MAX_VALUES = 2_000_000
_BUCKETS = 200
_BATCH = 0
_TIME = 1


class TrendPoint(NamedTuple):
    """A node's value from a source timestamp on; NaN if Bad. A sample's values share a stamp."""

    stamp: float
    node: str
    value: float


class Trends:
    """A table with a row for each sample, which loses its oldest tenth whenever it is full.

    Attributes:
        nodes: The columns, with the clock's first.
        version: Changes whenever the table does.
    """

    def __init__(self, nodes: Sequence[str] = (), max_samples: int = MAX_SAMPLES) -> None:
        self.nodes = (node_ids.BATCH, node_ids.TIME, *nodes)
        self.version = 0
        self._columns = {node: index for index, node in enumerate(self.nodes)}
        capacity = max(10, min(max_samples, _MAX_VALUES // len(self.nodes)))
        self._table = np.empty((capacity, len(self.nodes)))
        self._count = 0
        self._latest = np.full(len(self.nodes), math.nan)
        self._stamp = -math.inf

    def __len__(self) -> int:
        return self._count

    def add(self, changes: Iterable[TrendPoint]) -> None:
        """Take changes in any order of nodes. Late ones count towards the newest sample."""
        in_order = sorted(changes, key=lambda change: change.stamp)
        for stamp, sample in groupby(in_order, key=lambda change: max(change.stamp, self._stamp)):
            for change in sample:
                self._latest[self._columns[change.node]] = change.value
            self._stamp = stamp
            self._put(self._latest)

    def interrupt(self) -> None:
        """Break every line, so that none is drawn across a gap in the data."""
        self._latest[:] = math.nan
        if self._count and not np.isnan(self._table[self._count - 1, _TIME + 1 :]).all():
            gap = self._latest.copy()
            gap[: _TIME + 1] = self._table[self._count - 1, : _TIME + 1]
            self._append(gap)

    def extent(self, batch: int) -> tuple[float, float] | None:
        """Return the first and last time kept of a batch."""
        times = self._rows(batch)[:, _TIME]
        return (float(times[0]), float(times[-1])) if len(times) else None

    def points(self, node: str, batch: int, start: float, end: float) -> Points:
        """Return a line to draw, decimated to a few hundred points. None stands for Bad."""
        rows = self._rows(batch)
        first, last = np.searchsorted(rows[:, _TIME], (start, end), side="right")
        rows = rows[max(0, int(first) - 1) : last]
        times = rows[:, _TIME]
        values = rows[:, self._columns[node]]
        kept = _extremes(times, values, end - start)
        pairs = zip(times[kept].tolist(), values[kept].tolist(), strict=True)
        return tuple((time, value if math.isfinite(value) else None) for time, value in pairs)

    def _rows(self, batch: int) -> Array:
        rows = self._table[: self._count]
        first, last = np.searchsorted(rows[:, _BATCH], (batch, batch + 1))
        return rows[first:last]

    def _put(self, row: Array) -> None:
        position = row[_BATCH], row[_TIME]
        if np.isnan(position).any():
            return
        if self._count and position < self._newest():
            self._count = 0  # another run, or one resumed from an earlier sample
        while self._count and position == self._newest():
            self._count -= 1
        self._append(row)

    def _newest(self) -> tuple[float, ...]:
        return tuple(self._table[self._count - 1, : _TIME + 1])

    def _append(self, row: Array) -> None:
        if self._count == len(self._table):
            dropped = self._count // 10
            self._count -= dropped
            self._table[: self._count] = self._table[dropped:]
        self._table[self._count] = row
        self._count += 1
        self.version += 1


def _extremes(times: Array, values: Array, span: float) -> NDArray[np.intp]:
    """Return the rows to draw: the lowest, the highest and a Bad one of each short interval."""
    if len(times) <= 2 * _BUCKETS:
        return np.arange(len(times))
    # The intervals have fixed times and few widths, so that a moving line does not flicker.
    buckets = np.floor(times / 2.0 ** math.ceil(math.log2(span / _BUCKETS)))
    begins = np.diff(buckets, prepend=-math.inf) > 0
    starts = np.flatnonzero(begins)
    bucket = np.cumsum(begins) - 1
    kept = [np.array([0, len(times) - 1])]
    for wanted in (
        values == np.fmin.reduceat(values, starts)[bucket],
        values == np.fmax.reduceat(values, starts)[bucket],
        np.isnan(values),
    ):
        rows = np.flatnonzero(wanted)
        kept.append(rows[np.diff(bucket[rows], prepend=-1) > 0])
    return np.unique(np.concatenate(kept))
