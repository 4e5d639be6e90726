"""What reports need of a run, from one pass over it in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plantloop.record.data import Array, RunData
from plantloop.record.database import read_in_pieces
from plantloop.record.decimation import STRETCHES, telling_rows
from plantloop.record.metrics import OutputErrors, TimingSpread
from plantloop.record.report.batches import MAX_OVERLAID, choose_batches

SUMMARY_FORMAT = 1
MAX_EVENTS = 500

_SPREADS = ("tick_lateness", "loop_latency")


@dataclass(frozen=True)
class RunDigest:
    """A run, boiled down.

    Attributes:
        thinned: Its rows that are worth plotting, the last of each batch among them, and its most
            serious events.
        summary: The content of ``summary.json``, which is of every sample.
        spreads: Of ``tick_lateness`` and ``loop_latency``.
        event_count: How many events it has in all.
    """

    thinned: RunData
    summary: dict[str, Any]
    spreads: Mapping[str, TimingSpread]
    event_count: int


def read_digest(
    record: Path,
    on_piece: Callable[[RunData, Iterator[float | None] | None], None] = lambda *_: None,
) -> RunDigest:
    """Digest a record. ``on_piece`` sees every row on the way, and ``Pieces.unix_times``.

    Raises:
        InputError: It is missing, damaged, or of a newer format.
    """
    with read_in_pieces(record, MAX_EVENTS) as stored:
        return _digest(
            stored.outline,
            stored.lengths,
            stored.tables,
            stored.event_count,
            lambda piece: on_piece(piece, stored.unix_times),
        )


def digest(run: RunData) -> RunDigest:
    """Digest a run that is in memory."""
    lengths = {batch: int(rows.stop - rows.start) for batch, rows in run.batch_rows().items()}
    return _digest(run, lengths, [run.table], len(run.events), lambda _: None)


def _digest(
    outline: RunData,
    lengths: Mapping[int, int],
    tables: Iterable[Array],
    event_count: int,
    on_piece: Callable[[RunData], None],
) -> RunDigest:
    header, samples = outline.header, sum(lengths.values())
    overlaid = {batch: lengths[batch] for batch in choose_batches(list(lengths), MAX_OVERLAID)}
    errors, spreads = OutputErrors(header.sample_time), {name: TimingSpread() for name in _SPREADS}
    kept, wall_seconds, missed = [], 0.0, 0
    for table in tables:
        on_piece(piece := replace(outline, table=table))
        errors.add(piece)
        for name, spread in spreads.items():
            spread.add(piece.timing(name))
        wall_seconds = float(piece.timing("wall_time").max(initial=wall_seconds))
        missed += int(piece.timing("missed_deadlines").sum())
        kept.append(_thinned(piece, samples, overlaid))
    summary = {
        "format": SUMMARY_FORMAT,
        "scenario": header.name,
        "mode": header.mode,
        "started": header.started,
        "status": outline.outcome.status,
        "reason": outline.outcome.reason,
        "samples": samples,
        "batches": len(lengths),
        "units": {column.name: column.unit for column in header.columns},
        "metrics": errors.metrics(),
        "timing": {
            "wall_seconds": wall_seconds,
            "missed_deadlines": missed,
            **{name: spread.figures() for name, spread in spreads.items()},
        },
        "controllers": outline.counts,
    }
    return RunDigest(replace(outline, table=np.concatenate(kept)), summary, spreads, event_count)


def _thinned(piece: RunData, samples: int, overlaid: Mapping[int, int]) -> Array:
    """Return the rows that the trends need, and those that batches on their own axis do."""
    plotted = np.column_stack(
        [piece.table[:, 2 : 3 + len(piece.header.columns)], *piece.errors().values()]
    )
    rows = [telling_rows(plotted, math.ceil(samples / STRETCHES))]
    for batch, part in piece.batch_rows().items():
        rows.append(np.array([part.stop - 1]))
        if batch in overlaid:
            stretch = math.ceil(overlaid[batch] / STRETCHES)
            rows.append(part.start + telling_rows(plotted[part], stretch))
    return piece.table[np.unique(np.concatenate(rows))]
