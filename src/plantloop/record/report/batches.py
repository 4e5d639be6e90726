"""The lengths and end errors of a run's batches, and the choice of those to show."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate

from plantloop.record.data import RunData

MAX_OVERLAID = 8


def batch_durations(run: RunData) -> dict[int, float]:
    """Return each batch's simulated seconds. They differ where a sequence ends the batches."""
    return {batch: float(run.time[rows.stop - 1]) for batch, rows in run.batch_rows().items()}


def batch_starts(durations: Mapping[int, float]) -> dict[int, float]:
    """Return the second at which each batch starts, if each starts where the last ended."""
    return dict(zip(durations, accumulate(durations.values(), initial=0.0), strict=False))


def end_errors(run: RunData, has_sequence: bool) -> dict[str, dict[int, float | None]]:
    """Return set point minus measurement at each batch's last sample, by tag and batch.

    It is None where that sample is Bad, or where the batch was cut short.
    """
    last_rows = {batch: rows.stop - 1 for batch, rows in run.batch_rows().items()}
    if has_sequence:
        whole = set(list(last_rows)[: None if run.outcome.status == "completed" else -1])
    else:
        length = run.time.max(initial=0)
        whole = {batch for batch, row in last_rows.items() if run.time[row] == length}
    return {
        tag: {
            batch: float(error[row]) if batch in whole and math.isfinite(error[row]) else None
            for batch, row in last_rows.items()
        }
        for tag, error in run.errors().items()
    }


def choose_batches(batches: Sequence[int], limit: int) -> list[int]:
    """Return up to ``limit`` batches: the first, the last, and mostly early ones, as laws learn."""
    if len(batches) <= limit:
        return list(batches)
    places = (max(rank + 1, round(len(batches) ** (rank / (limit - 1)))) for rank in range(limit))
    return [batches[place - 1] for place in places]
