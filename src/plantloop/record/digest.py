"""The digest of a run: all that reports need, gathered in one pass in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from plantloop.plant_server.engine.records import RunEvent
from plantloop.record.data import Array, RunData
from plantloop.record.database import RecordPieces, read_in_pieces, reading
from plantloop.record.decimation import PLOT_BUCKETS, min_max_rows
from plantloop.record.event_summary import EventSummary
from plantloop.record.metrics import OutputErrors, TimingSpread
from plantloop.record.report.batches import MAX_OVERLAID, batch_durations, choose_batches

SUMMARY_FORMAT = 1

_SPREADS = ("tick_lateness", "loop_latency")
_OnPiece = Callable[[RunData, Iterator[float | None] | None], None]


@dataclass(frozen=True)
class RunDigest:
    """A run's summary, and the rows and events that a report shows.

    Attributes:
        decimated: The rows to plot, which include the last of each batch, and the most serious
            events.
        summary: The content of ``summary.json``, computed from every sample.
        spreads: The distributions of ``tick_lateness`` and ``loop_latency``.
        event_count: The number of events in the whole run.
    """

    decimated: RunData
    summary: dict[str, Any]
    spreads: Mapping[str, TimingSpread]
    event_count: int


def read_digest(record: Path, on_piece: _OnPiece = lambda *_: None) -> RunDigest:
    """Digest a record. ``on_piece`` is called with each piece, and ``RecordPieces.unix_times``.

    Raises:
        InputError: It is missing, damaged, or of a newer format.
    """
    with read_in_pieces(record) as stored, reading(record) as connection:
        # The limit leaves out what a run that is still going on has added since.
        query = "SELECT * FROM events ORDER BY rowid LIMIT ?"
        events = map(RunEvent._make, connection.execute(query, [stored.event_count]))
        return _digest(stored, events, on_piece)


def digest(run: RunData) -> RunDigest:
    """Digest a run that is in memory."""
    lengths = {batch: int(rows.stop - rows.start) for batch, rows in run.batch_rows().items()}
    pieces = RecordPieces(run, lengths, len(run.events), iter([run.table]), None)
    return _digest(pieces, run.events, lambda *_: None)


def _digest(pieces: RecordPieces, events: Iterable[RunEvent], on_piece: _OnPiece) -> RunDigest:
    outline, lengths, event_count, tables, unix_times = pieces
    header = outline.header
    samples = sum(lengths.values())
    overlaid = {batch: lengths[batch] for batch in choose_batches(list(lengths), MAX_OVERLAID)}
    errors = OutputErrors(header.sample_time)
    spreads = {name: TimingSpread() for name in _SPREADS}
    kept = []
    wall_seconds = 0.0
    missed = 0
    for table in tables:
        on_piece(piece := replace(outline, table=table), unix_times)
        errors.add(piece)
        for name, spread in spreads.items():
            spread.add(piece.timing(name))
        wall_seconds = float(piece.timing("wall_time").max(initial=wall_seconds))
        missed += int(piece.timing("missed_deadlines").sum())
        kept.append(_decimated(piece, samples, overlaid))
    decimated = replace(outline, table=np.concatenate(kept))
    durations = batch_durations(decimated)
    event_summary = EventSummary(events, durations)
    summary = {
        "format": SUMMARY_FORMAT,
        "scenario": header.name,
        "mode": header.mode,
        "started": header.started,
        "status": outline.outcome.status,
        "reason": outline.outcome.reason,
        "samples": samples,
        "batches": len(lengths),
        "batch_seconds": list(durations.values()),
        "units": {column.name: column.unit for column in header.columns},
        "metrics": errors.metrics(),
        "timing": {
            "wall_seconds": wall_seconds,
            "missed_deadlines": missed,
            **{name: spread.figures() for name, spread in spreads.items()},
        },
        "controllers": outline.counts,
        **event_summary.entries(),
    }
    return RunDigest(replace(decimated, events=event_summary.shown), summary, spreads, event_count)


def _decimated(piece: RunData, samples: int, overlaid: Mapping[int, int]) -> Array:
    """Return the rows needed for the trends, and for the batches that are overlaid."""
    plotted = np.column_stack(
        [piece.table[:, 2 : 3 + len(piece.header.columns)], *piece.errors().values()]
    )
    rows = [min_max_rows(plotted, math.ceil(samples / PLOT_BUCKETS))]
    for batch, part in piece.batch_rows().items():
        rows.append(np.array([part.stop - 1]))
        if batch in overlaid:
            bucket_size = math.ceil(overlaid[batch] / PLOT_BUCKETS)
            rows.append(part.start + min_max_rows(plotted[part], bucket_size))
    return piece.table[np.unique(np.concatenate(rows))]
