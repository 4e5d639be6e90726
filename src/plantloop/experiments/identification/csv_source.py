"""Reads a user's CSV file."""

import math
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path

import numpy as np

from plantloop.core.arrays import Array
from plantloop.core.errors import InputError
from plantloop.core.files import read_text
from plantloop.experiments.identification.numbers import decimal_mark, is_value, read_numbers
from plantloop.experiments.identification.recording import DataRequest, Recording
from plantloop.experiments.identification.table import CsvColumn, CsvTable, folded, split_unit
from plantloop.experiments.identification.times import is_clock_time, read_clock_times

MAX_BYTES = 100_000_000

_MAX_UNIT_ROWS = 3
_TIME_NAMES = ("time", "timestamp", "datetime", "t", "elapsed", "elapsedtime", "seconds", "date")
_SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}


def read_csv(path: Path, request: DataRequest) -> list[Recording]:
    """Return the file's recording, or one for each batch of a run's ``samples.csv``."""
    try:
        return _read(read_text(path, MAX_BYTES), str(path), request)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read(text: str, name: str, request: DataRequest) -> list[Recording]:
    signals = {**request.inputs, **request.outputs}
    table = CsvTable(text, [*signals.values(), request.time or "time"])
    if not (request.inputs and request.outputs):
        names = ", ".join(filter(None, table.header))
        raise InputError(f"name its columns with --input and --output; it has {names}")
    places = [table.position(column) for column in signals.values()]
    if len(set(places)) < len(places):
        raise InputError("one column is named twice among --input and --output")
    extras = _extra_columns(table, places, request)
    columns = table.columns([*places, *extras.values()])
    values = dict(zip(signals, columns, strict=False))
    extra = dict(zip(extras, columns[len(places) :], strict=True))
    time_unit = _drop_unit_rows(columns, list(values.values()), extra.get("time"))
    rows = np.array(columns[0].rows)

    clock = "time" in extra and is_clock_time(extra["time"].cells[0])
    numeric = [*values.values(), *([extra["time"]] if "time" in extra and not clock else [])]
    mark = request.decimal or decimal_mark(numeric, table.delimiter)
    if "time" not in extra:
        time = np.arange(len(rows)) * (request.sample_time or 0.0)
    elif clock:
        time = read_clock_times(_with_dates(extra["time"], extra.get("date")))
    else:
        time = _elapsed(extra["time"], time_unit, mark)
    numbers = {tag: read_numbers(column, mark) for tag, column in values.items()}

    batch = extra["batch"].cells if "batch" in extra else [""]
    edges = [0, *(i for i in range(1, len(batch)) if batch[i] != batch[i - 1]), len(rows)]
    recordings = []
    for start, end in pairwise(edges):
        part = np.arange(start, end)
        if (np.diff(time[part]) < 0).all():  # a historian may list the newest first
            part = part[::-1]
        recordings.append(
            Recording(
                f"{name}, batch {batch[start]}" if len(edges) > 2 else name,
                time[part] - time[part[0]],
                rows[part],
                "row",
                {tag: numbers[tag][part] for tag in request.inputs},
                {tag: numbers[tag][part] for tag in request.outputs},
            )
        )
    return recordings


def _extra_columns(table: CsvTable, taken: Collection[int], request: DataRequest) -> dict[str, int]:
    """Return the columns of the time, and of the date and the batch where there are such."""
    free = {
        index: folded(_name_and_unit(heading)[0])
        for index, heading in enumerate(table.header)
        if index not in taken
    }
    found = {name: index for index, name in free.items() if name in ("date", "batch")}
    if request.time is not None:
        return found | {"time": table.position(request.time)}
    for name in _TIME_NAMES:
        times = [index for index in free if free[index] == name]
        if len(times) > 1:
            names = " or ".join(repr(table.header[index]) for index in times)
            raise InputError(f"the time could be {names}; name its column with --time")
        if times:
            return found | {"time": times[0]}
    if request.sample_time is None:
        raise InputError(
            "has no column named time; name it with --time, or if the rows are evenly spaced "
            "give --sample-time"
        )
    return found


def _name_and_unit(heading: str) -> tuple[str, str]:
    name, unit = split_unit(heading)
    stem, _, suffix = name.replace(" ", "_").rpartition("_")
    return (stem, suffix) if stem and suffix.casefold() in _SECONDS else (name, unit)


def _drop_unit_rows(
    columns: list[CsvColumn], values: list[CsvColumn], time: CsvColumn | None
) -> str:
    """Remove the rows between header and data, and return the time's unit if one is stated."""

    def is_data(index: int) -> bool:
        if time is not None and any(map(str.isdigit, time.cells[index])):
            return True
        cells = [each.cells[index] for each in values]
        return all(map(is_value, cells)) and any(map(str.isdigit, "".join(cells)))

    rows = columns[0].rows
    if not rows:
        raise InputError("has no data under its header")
    count = next(filter(is_data, range(min(len(rows), _MAX_UNIT_ROWS + 1))), 0)
    stated = [_name_and_unit(time.name)[1], *time.cells[:count]] if time else []
    units = [unit for unit in map(folded, stated) if unit]
    del rows[:count]
    for column in columns:
        del column.cells[:count]
    return next((unit for unit in units if unit in _SECONDS), units[0] if units else "")


def _with_dates(time: CsvColumn, date: CsvColumn | None) -> CsvColumn:
    if date is None or len(time.cells[0]) > len("12:00:00.000000 AM") or date.name == time.name:
        return time
    cells = [f"{day} {clock}" for day, clock in zip(date.cells, time.cells, strict=True)]
    return CsvColumn(time.name, cells, time.rows)


def _elapsed(column: CsvColumn, unit: str, mark: str) -> Array:
    values = read_numbers(column, mark)
    if np.isnan(values).any():
        raise column.error(int(np.isnan(values).argmax()), "the time is missing")
    if not unit and _steps_like_days(values):
        if not 20_000 < values[0] < 80_000:  # a spreadsheet's dates from 1954 to 2119
            problem = (
                f"could be in days; name the column '{column.name} (d)' or '{column.name} (s)'"
            )
            raise column.error(1, problem)
        unit = "d"
    if unit not in _SECONDS:
        raise InputError(f"the time's unit, '{unit}', is not known; use ms, s, min, h or d")
    return np.asarray((values - values[0]) * _SECONDS[unit])


def _steps_like_days(values: Array) -> bool:
    """Whether the interval is an odd fraction that makes whole seconds when taken as days."""
    step = abs(float(np.median(np.diff(values)))) if len(values) > 1 else 0
    seconds = step * _SECONDS["d"]
    odd = not math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-3)
    return step < 0.01 and odd and math.isclose(seconds, round(seconds), rel_tol=1e-4)
