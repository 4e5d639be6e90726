"""The format of ``run.sqlite``: creating, adding to and reading it."""

import json
import sqlite3
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from plantloop.core.errors import InputError
from plantloop.plant_server.engine import records
from plantloop.plant_server.engine.records import LawCall, RunEvent, RunOutcome, SampleRow
from plantloop.record import data
from plantloop.record.data import Array, RunData, RunHeader

FORMAT = 1
APPLICATION_ID = 0x504C4F4F  # "PLOO"
CELLS_PER_PIECE = 400_000
STARTED_ON_HARDWARE = "started_on_hardware"
"""A key of the table ``run``."""

_MAX_VARIABLES = 32_000  # SQLite's limit per statement is 32,766
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_CUT_OFF = RunOutcome("failed", "the record has no end: the server was killed, or is still running")

_SCHEMA = """
PRAGMA application_id = {application_id};
PRAGMA user_version = {format};
CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE samples (
    batch INTEGER, sample INTEGER, time REAL{value_columns}, PRIMARY KEY (batch, sample)
) WITHOUT ROWID;
CREATE TABLE timing (
    batch INTEGER, sample INTEGER,
    wall_time REAL, tick_lateness REAL, loop_latency REAL, missed_deadlines INTEGER,
    PRIMARY KEY (batch, sample)
) WITHOUT ROWID;
CREATE TABLE qualities (
    batch INTEGER, sample INTEGER, tag TEXT, quality TEXT, PRIMARY KEY (batch, sample, tag)
) WITHOUT ROWID;
CREATE TABLE events (
    batch INTEGER, sample INTEGER, time REAL, level TEXT, kind TEXT, subject TEXT, message TEXT
);
CREATE TABLE calls (
    controller TEXT, batch INTEGER, sample INTEGER, kind TEXT, numbers BLOB, details TEXT
);
"""


class RunDatabase:
    """A record that is being written. One thread at a time may use it.

    An existing record is appended to, and by default has no outcome until the run ends again.
    """

    def __init__(self, path: Path, header: RunHeader, keep_outcome: bool = False) -> None:
        exists = path.exists()
        self._newest: tuple[int, int, float] | None = None
        self._connection = sqlite3.connect(path, check_same_thread=False, cached_statements=0)
        # With a write-ahead log, somebody who reads the record never holds up its writer.
        self._connection.execute("PRAGMA journal_mode = WAL")
        if exists:
            if not keep_outcome:
                with self._connection:
                    self._connection.execute("DELETE FROM run WHERE key = 'outcome'")
            return
        schema = _SCHEMA.format(
            application_id=APPLICATION_ID,
            format=FORMAT,
            value_columns="".join(f', "{column.name}" REAL' for column in header.columns),
        )
        self._connection.executescript(f"BEGIN; {schema}")
        self.commit([], {"header": asdict(header)})

    def commit(
        self, entries: Sequence[SampleRow | RunEvent | LawCall], facts: Mapping[str, Any]
    ) -> None:
        """Store entries and facts, all or none. A row replaces an earlier one of its sample."""
        rows = [entry for entry in entries if isinstance(entry, SampleRow)]
        faults = [(*row[:2], tag, str(fault)) for row in rows for tag, fault in row.faults.items()]
        events = [_storable(each) for each in entries if isinstance(each, RunEvent)]
        with self._connection:
            self._insert("samples", [data.sample_cells(row) for row in rows])
            self._insert("timing", [(*row[:2], *data.timing_cells(row)) for row in rows])
            self._insert("qualities", faults)
            self._insert("events", events)
            self._insert("calls", [_packed(each) for each in entries if isinstance(each, LawCall)])
            self._insert("run", [(key, json.dumps(value)) for key, value in facts.items()])
        if rows:
            self._newest = (rows[-1].batch, rows[-1].sample, rows[-1].wall_time)

    def close(self) -> None:
        """Close the record as a single file, which can be copied, and read on a read-only disk."""
        with closing(self._connection):
            try:
                self._connection.execute("PRAGMA busy_timeout = 0")
                self._connection.execute("PRAGMA journal_mode = DELETE")
            except sqlite3.OperationalError:
                pass  # A reader has it open. The record is whole with its log beside it.

    def copy_to(self, path: Path) -> None:
        """Copy the record, even if its files were deleted. The copy of a damaged one is partial."""
        with closing(sqlite3.connect(path)) as copy:
            try:
                self._connection.backup(copy)
            except sqlite3.Error as error:
                if error.sqlite_errorcode not in _DAMAGE:
                    raise

    def is_found_at(self, path: Path) -> bool:
        """Whether a file is intact and has the newest committed row. This reads the whole file."""
        query = "SELECT 1 FROM timing WHERE (batch, sample, wall_time) = (?, ?, ?)"
        try:
            with reading(path) as connection:
                if connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                    return False
                return self._newest is None or any(connection.execute(query, self._newest))
        except InputError:
            return False

    def abandon(self, checkpoint: bool = False) -> None:
        """Close a record whose path another run may have taken; ``close`` would delete its log.

        With ``checkpoint``, a file that was moved away from its own log is made complete first.
        """
        with closing(self._connection), suppress(sqlite3.Error):
            if checkpoint:
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        # Many rows to a statement: each statement gives up the interpreter lock, and getting it
        # back from a busy sample loop takes milliseconds.
        if not rows:
            return
        width = len(rows[0])
        slots = f"({','.join('?' * width)})"
        per_statement = _MAX_VARIABLES // width
        for start in range(0, len(rows), per_statement):
            part = rows[start : start + per_statement]
            statement = f"INSERT OR REPLACE INTO {table} VALUES {','.join([slots] * len(part))}"
            self._connection.execute(statement, list(chain.from_iterable(part)))


def _storable(event: RunEvent) -> RunEvent:
    # An error message may quote a file name that is not valid Unicode.
    return event._replace(message=event.message.encode(errors="backslashreplace").decode())


def _packed(call: LawCall) -> tuple[Any, ...]:
    numbers = struct.pack(f"<{len(call.numbers)}d", *call.numbers)
    return (*call[:4], numbers, json.dumps(call.details) if call.details else None)


def read_calls(path: Path, controller: str) -> Iterator[LawCall]:
    """Yield the calls on a controller's law in their order. It raises as ``read_run`` does."""
    query = "SELECT batch, sample, kind, numbers, details FROM calls WHERE controller = ?"
    with reading(path) as connection:
        rows = connection.execute(f"{query} ORDER BY rowid", [controller])
        for batch, sample, kind, packed, details in rows:
            numbers = struct.unpack_from(f"<{len(packed) // 8}d", packed)
            yield LawCall(controller, batch, sample, kind, numbers, json.loads(details or "{}"))


def read_run(path: Path) -> RunData:
    """Read a record, also one whose server was killed or is still running.

    Raises:
        InputError: It is missing, damaged, or of a newer format.
    """
    with reading(path) as connection:
        outline = _outline(connection, connection.execute("SELECT * FROM events ORDER BY rowid"))
        return replace(outline, table=_table(_rows(connection), outline.header))


class RecordPieces(NamedTuple):
    """A record that is open for reading piece by piece.

    Attributes:
        outline: The run without its rows, and with only its most serious events.
        lengths: The number of rows in each batch.
        event_count: The number of events in all.
        tables: ``RunData.table`` in one or more parts, in order.
        unix_times: Each row's time of day in seconds since 1970, if the run was ever on hardware.
    """

    outline: RunData
    lengths: Mapping[int, int]
    event_count: int
    tables: Iterator[Array]
    unix_times: Iterator[float | None] | None


@contextmanager
def read_in_pieces(path: Path) -> Iterator[RecordPieces]:
    """Read all but a record's events, in bounded memory. It raises as ``read_run`` does."""
    with reading(path) as connection:
        outline = _outline(connection, [])
        lengths = dict(connection.execute("SELECT batch, count(*) FROM samples GROUP BY batch"))
        (event_count,) = connection.execute("SELECT count(*) FROM events").fetchone()
        tables = _tables(connection, outline.header)
        yield RecordPieces(outline, lengths, event_count, tables, _unix_times(connection))


def read_header(path: Path) -> RunHeader:
    """Read only a record's header. It raises as ``read_run`` does."""
    with reading(path) as connection:
        return _header(_facts(connection))


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open one snapshot of a record. Any sign that it is unreadable raises InputError."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a run folder: it has no {path.name}")
    try:
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("BEGIN")
            (application,) = connection.execute("PRAGMA application_id").fetchone()
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if application != APPLICATION_ID:
                raise InputError(f"{path} is not a plantloop run record")
            if version > FORMAT:
                raise InputError(f"{path} has format {version}, which needs a newer plantloop")
            yield connection
    except (sqlite3.Error, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error


def _facts(connection: sqlite3.Connection) -> dict[str, Any]:
    return {key: json.loads(value) for key, value in connection.execute("SELECT * FROM run")}


def _header(facts: Mapping[str, Any]) -> RunHeader:
    columns = [records.RecordColumn(*column) for column in facts["header"]["columns"]]
    return RunHeader(**facts["header"] | {"columns": columns})


def _outline(connection: sqlite3.Connection, events: Iterable[Sequence[Any]]) -> RunData:
    facts = _facts(connection)
    header = _header(facts)
    return RunData(
        header,
        np.empty((0, data.table_width(header))),
        [RunEvent(*event) for event in events],
        facts.get("controllers", {}),
        RunOutcome(*facts["outcome"]) if "outcome" in facts else _CUT_OFF,
    )


def _rows(connection: sqlite3.Connection) -> Iterator[Sequence[float | None]]:
    return connection.execute(
        f"SELECT samples.*, {', '.join(f'timing.{name}' for name in data.TIMING_COLUMNS)}"
        " FROM samples JOIN timing USING (batch, sample) ORDER BY batch, sample"
    )


def _unix_times(connection: sqlite3.Connection) -> Iterator[float | None] | None:
    swaps = connection.execute("SELECT 1 FROM events WHERE kind = 'swapped' LIMIT 1").fetchall()
    has_times = connection.execute("PRAGMA table_info(clock_readings)").fetchall()
    if not (has_times and (swaps or _facts(connection).get(STARTED_ON_HARDWARE))):
        return None
    rows = connection.execute(
        "SELECT coalesce(clock_readings.reading, timestamps.timestamp) / 1e6"
        " FROM samples JOIN timing USING (batch, sample) LEFT JOIN timestamps USING (batch, sample)"
        " LEFT JOIN clock_readings ON clock_readings.timestamp = timestamps.timestamp"
        " ORDER BY batch, sample"
    )
    return (seconds for (seconds,) in rows)


def _table(rows: Iterable[Sequence[float | None]], header: RunHeader) -> Array:
    return np.fromiter(rows, dtype=np.dtype((np.float64, data.table_width(header))))


def _tables(connection: sqlite3.Connection, header: RunHeader) -> Iterator[Array]:
    rows = _rows(connection)
    size = CELLS_PER_PIECE // data.table_width(header)
    while True:
        yield (table := _table(islice(rows, size), header))
        if len(table) < size:
            return
