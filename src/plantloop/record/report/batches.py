"""A run of several batches: how each ended, and which to show where not all fit."""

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


def choose_batches(batches: Sequence[int], most: int) -> list[int]:
    """Return up to ``most`` batches with the first and last, densest early, when a law learns."""
    if len(batches) <= most:
        return list(batches)
    places = (max(rank + 1, round(len(batches) ** (rank / (most - 1)))) for rank in range(most))
    return [batches[place - 1] for place in places]
