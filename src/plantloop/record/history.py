"""The table ``timestamps`` of a served run's record, by which its history is looked up."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.records import LawCall, RunEvent, SampleRow
from plantloop.plant_server.history_source import HistoryRow, Quantity
from plantloop.record.data import RunHeader
from plantloop.record.database import RunDatabase, reading

# In microseconds since 1970, UTC. A run without a server has no such tables. The second has what
# the computer's clock read, where that is not the timestamp because the clock was set back.
_SCHEMA = """
CREATE TABLE IF NOT EXISTS timestamps (
    timestamp INTEGER PRIMARY KEY, batch INTEGER, sample INTEGER, UNIQUE (batch, sample)
);
CREATE TABLE IF NOT EXISTS clock_readings (timestamp INTEGER PRIMARY KEY, reading INTEGER);
"""
_QUALITY = """(
    SELECT quality FROM qualities
    WHERE (batch, sample, tag) = (samples.batch, samples.sample, ?)
)"""


class StampedRow(NamedTuple):
    """A row with its source timestamp, and the computer's time of day at that moment."""

    timestamp: int
    time_of_day: int
    row: SampleRow


class StampedDatabase(RunDatabase):
    """A record that also keeps each sample's timestamp."""

    def __init__(self, path: Path, header: RunHeader, is_served: bool) -> None:
        super().__init__(path, header)
        if is_served:
            self._connection.executescript(_SCHEMA)

    def commit(
        self,
        entries: Sequence[SampleRow | RunEvent | LawCall | StampedRow],
        facts: Mapping[str, Any],
    ) -> None:
        stamped = [each for each in entries if isinstance(each, StampedRow)]
        readings = [each[:2] for each in stamped if each.time_of_day != each.timestamp]
        with self._connection:
            self._insert("timestamps", [(each.timestamp, *each.row[:2]) for each in stamped])
            self._insert("clock_readings", readings)
            super().commit([e.row if isinstance(e, StampedRow) else e for e in entries], facts)


def last_timestamp(path: Path) -> int:
    """Return the newest timestamp of a record, or 0 if there is none."""
    if not path.exists():
        return 0
    with reading(path) as connection:
        if not connection.execute("PRAGMA table_info(timestamps)").fetchall():
            return 0
        return connection.execute("SELECT max(timestamp) FROM timestamps").fetchone()[0] or 0


class RecordSnapshot:
    """Looks up samples by their timestamps."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def between(
        self, quantities: Sequence[Quantity], first: int, last: int
    ) -> Iterator[HistoryRow]:
        cells = [_cell(quantity) for quantity in quantities]
        query = (
            f"SELECT {', '.join(['timestamps.timestamp', *(sql for sql, _ in cells)])}"
            " FROM timestamps CROSS JOIN samples USING (batch, sample)"
            " WHERE timestamps.timestamp BETWEEN ? AND ?"
            f" ORDER BY timestamps.timestamp {'ASC' if first <= last else 'DESC'}"
        )
        arguments = [*(each for _, given in cells for each in given), *sorted((first, last))]
        with closing(self._connection.execute(query, arguments)) as rows:
            for timestamp, *values in rows:
                yield timestamp, [BadQuality(x) if type(x) is str else x for x in values]


def _cell(quantity: Quantity) -> tuple[str, tuple[str, ...]]:
    """Return the SQL, and its arguments, for a value or else the reason that it is Bad."""
    if isinstance(quantity, str):
        return f"samples.{quantity}", ()
    value = f'samples."{quantity.name}"'
    if quantity.kind == "measurement":
        return f"coalesce({value}, {_QUALITY}, ?)", (quantity.tag, BadQuality.NOT_SAMPLED.value)
    is_twin = quantity.kind in ("predicted", "residual")
    quality = BadQuality.NOT_SAMPLED if is_twin else BadQuality.NOT_WIRED
    return f"coalesce({value}, ?)", (quality.value,)
