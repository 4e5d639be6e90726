"""``results.csv``: a row for each case, in the grid's order."""

import csv
import json
from collections.abc import Iterable
from typing import Any, TextIO

from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.grid import SweepGrid

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def figure_names(rows: Iterable[tuple[int, SweepRow]]) -> list[str]:
    """Return the columns that any case has a figure for."""
    return list(dict.fromkeys(name for _, row in rows for name in row.figures))


def as_text(value: Any) -> str:
    """Return a varied value much as it was typed."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def write_table(
    file: TextIO, grid: SweepGrid, names: list[str], rows: Iterable[tuple[int, SweepRow]]
) -> None:
    """Write the table. Nothing in it depends on when, where or in what order the cases ran."""
    writer = csv.writer(file, lineterminator="\n")
    counters = ["case", "draw"] if grid.distributions else ["case"]
    writer.writerow(map(_cell, [*counters, *grid.keys, "status", "reason", *names]))
    for case, row in rows:
        start = [case, grid.draw_of(case)] if grid.distributions else [case]
        figures = [row.figures.get(name) for name in names]
        writer.writerow(
            map(_cell, [*start, *grid.values(case).values(), row.status, row.reason, *figures])
        )


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run this as a formula.
        return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value
    if isinstance(value, float):
        return repr(value)
    return "" if value is None else as_text(value)
