"""The end errors of a run's batches, and the choice of batches to show where not all fit."""

import math
from collections.abc import Sequence

from plantloop.record.data import RunData

MAX_OVERLAID = 8


def end_errors(run: RunData) -> dict[str, dict[int, float | None]]:
    """Return set point minus measurement at each batch's last sample, by tag and batch.

    It is None where that sample is Bad, or where the batch was cut short.
    """
    last_rows = {batch: rows.stop - 1 for batch, rows in run.batch_rows().items()}
    time = run.time
    length = time.max(initial=0)
    return {
        tag: {
            batch: float(error[row]) if time[row] == length and math.isfinite(error[row]) else None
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
