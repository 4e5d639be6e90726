"""Reads and adds to a record that its server has left, by dying or by closing it."""

import json
import sqlite3
from collections.abc import Sequence
from contextlib import closing

from plantloop.core.errors import InputError
from plantloop.core.hardware import DriverEvent
from plantloop.plant_server.engine.records import RunEvent, RunOutcome
from plantloop.record.database import STARTED_ON_HARDWARE, RunDatabase, read_header, reading
from plantloop.record.folder import RunFolder


def stored_outcome(folder: RunFolder) -> RunOutcome | None:
    """Return the outcome in the record, or None if it has none or cannot be read."""
    try:
        with reading(folder.record) as connection:
            row = connection.execute("SELECT value FROM run WHERE key = 'outcome'").fetchone()
            return None if row is None else RunOutcome(*json.loads(row[0]))
    except (InputError, OSError):
        return None


def shows_hardware_in_use(folder: RunFolder) -> bool:
    """Return whether the record has hardware opened, and not confirmed safe after that."""
    try:
        with reading(folder.record) as connection:
            last = connection.execute(
                "SELECT kind FROM events WHERE kind IN ('opened', 'swapped', 'left_safe')"
                " ORDER BY rowid DESC LIMIT 1"
            ).fetchone()
            if last is not None:
                return bool(last[0] != "left_safe")
            return any(connection.execute("SELECT 1 FROM run WHERE key = ?", [STARTED_ON_HARDWARE]))
    except (InputError, OSError):
        return False


def add_to_record(
    folder: RunFolder, events: Sequence[DriverEvent], outcome: RunOutcome | None = None
) -> None:
    """Add events at a closed record's last sample, and any outcome. The run can still be resumed.

    Raises:
        InputError: The record cannot be written, or another server has it.
    """
    header = read_header(folder.record)
    with folder.locked():
        with reading(folder.record) as connection:
            query = "SELECT batch, sample, time FROM samples ORDER BY batch DESC, sample DESC"
            batch, sample, time = connection.execute(f"{query} LIMIT 1").fetchone() or (1, 0, 0.0)
        entries = [RunEvent(batch, sample, time, *event) for event in events]
        try:
            with closing(RunDatabase(folder.record, header, keep_outcome=True)) as database:
                database.commit(entries, {} if outcome is None else {"outcome": outcome})
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"cannot write {folder.record}: {error}") from error
