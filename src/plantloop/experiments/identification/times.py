"""Reads a column of clock times, with or without dates, as seconds."""

import re
import reprlib
from contextlib import suppress
from datetime import date
from functools import lru_cache

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.identification.table import CsvColumn

_DAY = 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?P<date>.{6,30}?)(?:T|,?\s+))??"
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|(?P<sign>[+-])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?)?",
    re.IGNORECASE,
)


def is_clock_time(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return bool(_STAMP.fullmatch(cell))


def read_clock_times(column: CsvColumn) -> Array:
    """Return seconds from the first cell. A time without a date may pass midnight."""
    seconds = np.empty(len(column.cells))
    dates: list[str] = []
    for index, cell in enumerate(column.cells):
        if not (found := _STAMP.fullmatch(cell)):
            # Spreadsheets and pandas drop the time of day at midnight.
            if not (dates and dates[0] and _readings(cell)):
                raise column.error(index, f"{reprlib.repr(cell)} is not a time like 14:05:30")
            seconds[index] = 0
        elif found["second"] is None and not (found["date"] or found["half"]):
            problem = f"{cell!r} could be hours:minutes or minutes:seconds; write it as h:mm:ss"
            raise column.error(index, problem)
        else:
            seconds[index] = _time_of_day(found)
        dates.append((found["date"] or "") if found else cell)
    if not any(dates):
        steps = np.diff(seconds, prepend=seconds[0])
        return np.asarray(seconds - seconds[0] + _DAY * np.cumsum(steps < -_DAY / 2))
    return np.asarray(seconds - seconds[0] + _DAY * _days(dates, column))


def _time_of_day(found: re.Match[str]) -> float:
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] in "pP" else 0)
    minutes = 60 * hour + int(found["minute"])
    if found["sign"]:
        offset = 60 * int(found["zone_hour"]) + int(found["zone_minute"] or 0)
        minutes -= offset if found["sign"] == "+" else -offset
    return 60 * minutes + float((found["second"] or "0").replace(",", "."))


def _days(dates: list[str], column: CsvColumn) -> Array:
    """Return days from the first date.

    Of the orders of day, month and year that fit every date, the one with the shortest span is
    right: under any other the dates leap by months, and evenly sampled data does not.
    """
    orders = {"ymd", "dmy", "mdy"}
    for index, text in enumerate(dates):
        orders.intersection_update(_readings(text))
        if not orders:
            cell = reprlib.repr(column.cells[index])
            raise column.error(index, f"{cell} has no date like 2026-03-14, or like those above")
    candidates = (np.array([_readings(text)[order] for text in dates]) for order in orders)
    days = min(candidates, key=np.ptp)
    return np.asarray(days - days[0], dtype=float)


@lru_cache(maxsize=64)
def _readings(text: str) -> dict[str, int]:
    """Return a date's day number under each order that makes it valid."""
    parts = re.findall(r"\d{1,4}|[a-z]+", text.lower())
    readings = {}
    for order in ("ymd", "dmy", "mdy"):
        with suppress(ValueError):
            fields = dict(zip(order, parts, strict=True))
            year = int(fields["y"])
            month = fields["m"]
            number = int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1
            readings[order] = date(year + 2000 * (year < 100), number, int(fields["d"])).toordinal()
    return readings
