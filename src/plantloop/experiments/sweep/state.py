"""``sweep.sqlite``: the sweep and its finished cases, from which it resumes."""

import json
import sqlite3
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import tomli_w

from plantloop.core.errors import InputError
from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.sweep import Sweep
from plantloop.experiments.workers.pool import TaskFailure

FORMAT = 1
STATE_FILE = "sweep.sqlite"

_APPLICATION_ID = 0x504C5357  # "PLSW"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE sweep (definition TEXT, started TEXT, plantloop_version TEXT);
CREATE TABLE cases (number INTEGER PRIMARY KEY, is_final INTEGER, row TEXT);
"""


class SweepState:
    """A sweep's folder, which only one process at a time can have open.

    Args:
        folder: Holds the state, or the empty file that claims the folder for one.
        new: The sweep to store if there is none yet.

    Attributes:
        started: The time of the sweep's first start, in ISO 8601.

    Raises:
        InputError: From any method, if the file is in use, damaged, or cannot be written.
    """

    def __init__(self, folder: Path, new: Sweep | None = None) -> None:
        self.folder = folder
        self._path = folder / STATE_FILE
        if not self._path.is_file():
            raise InputError(f"{folder} is not a sweep's folder: it has no {STATE_FILE}")
        with self._as_input_error():
            self._connection = sqlite3.connect(self._path, timeout=0)
            try:
                self.sweep, self.started, self.plantloop_version = self._open(new)
            except BaseException:
                self._connection.close()
                raise

    def unfinished(self) -> list[int]:
        """Return the cases still to run. One that crashed or timed out gets another chance."""
        with self._as_input_error():
            final = self._connection.execute("SELECT number FROM cases WHERE is_final")
            return sorted(set(self.sweep.grid.cases).difference(number for (number,) in final))

    def store(self, case: int, result: SweepRow | TaskFailure) -> None:
        """Store a case's result. A TaskFailure is not final, so a resume runs the case again."""
        row = SweepRow("failed", result.reason) if isinstance(result, TaskFailure) else result
        with self._as_input_error(), self._connection:
            self._connection.execute(
                "INSERT OR REPLACE INTO cases VALUES (?, ?, ?)",
                (case, row is result, json.dumps(asdict(row))),
            )

    def rows(self) -> Iterator[tuple[int, SweepRow]]:
        """Yield the cases that have run, in the grid's order."""
        with self._as_input_error():
            for case, row in self._connection.execute("SELECT number, row FROM cases ORDER BY 1"):
                yield case, SweepRow(**json.loads(row))

    def close(self) -> None:
        """Close the file, which frees the folder for another process."""
        self._connection.close()

    def _open(self, new: Sweep | None) -> tuple[Sweep, str, str]:
        execute = self._connection.execute
        execute("PRAGMA locking_mode = EXCLUSIVE")
        self._connection.executescript("BEGIN EXCLUSIVE; COMMIT")
        if new is not None and not execute("SELECT * FROM sqlite_master").fetchall():
            started = datetime.now(UTC).isoformat(timespec="seconds")
            with self._connection:
                self._connection.executescript(_SCHEMA)
                facts = (definition(new), started, version("plantloop"))
                execute("INSERT INTO sweep VALUES (?, ?, ?)", facts)
        if execute("PRAGMA application_id").fetchone() != (_APPLICATION_ID,):
            raise InputError(f"{self._path} holds no plantloop sweep")
        if (found := execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise InputError(f"{self._path} has format {found}, which needs a newer plantloop")
        # A power cut may cost the last few cases, which run again, but never the file.
        execute("PRAGMA journal_mode = WAL")
        execute("PRAGMA synchronous = NORMAL")
        text, started, made_by = execute("SELECT * FROM sweep").fetchone()
        return Sweep(**tomllib.loads(text)), started, made_by

    @contextmanager
    def _as_input_error(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError, RecursionError) as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise InputError(f"another sweep is still running in {self.folder}") from error
            raise InputError(f"{self._path} cannot be used: {error}") from error


def definition(sweep: Sweep) -> str:
    """Return a sweep as TOML. Two sweeps with the same text give the same results."""
    return tomli_w.dumps({key: value for key, value in asdict(sweep).items() if value is not None})
