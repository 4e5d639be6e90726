"""Writes a run to its record and its log while it goes on, without ever holding up the clock."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from plantloop.controllers.memory import as_file
from plantloop.errors import InputError
from plantloop.logs import LEVELS, Log
from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.engine.journal import Call, Entry, Event, Learnt, Outcome, Row
from plantloop.plant_server.past import Snapshot
from plantloop.record.data import Header
from plantloop.record.database import reading
from plantloop.record.folder import RunFolder, replacing
from plantloop.record.history import RecordSnapshot, Stamped, StampedDatabase
from plantloop.scenario.loading import Scenario
from plantloop.scenario.wiring import law_name

CHECKPOINT_SECONDS = 0.25

_MOST_WAITING_ENTRIES = 200_000
# Preparing a transaction holds the interpreter lock, so a backlog goes in parts. While the disk
# refuses, a small part is enough to find out whether it still does.
_MOST_AT_ONCE, _MOST_TO_PROBE = 2000, 50
_SLOW_DISK_SECONDS = 10.0
_FRESHNESS_SECONDS = 0.3


class Recorder:
    """Takes the engine's rows and events, and commits them from a thread four times a second.

    While the disk refuses, entries wait in memory up to a bound; beyond it the newest are dropped.

    Attributes:
        problem: Why the record is not being written in full, or "".
    """

    def __init__(
        self,
        folder: RunFolder,
        header: Header,
        scenario: Scenario,
        log: Log,
        timestamp: Callable[[], int] | None = None,
    ) -> None:
        """With ``timestamp``, which gives that of the present sample, it can serve history."""
        try:
            self._database = StampedDatabase(folder.record, header, timestamp is not None)
        except sqlite3.Error as error:
            raise InputError(f"cannot write {folder.record}: {error}") from error
        self.problem = ""
        self._folder = folder
        self._timestamp = timestamp
        self._laws = {
            name: law_name(each.table["law"]) for name, each in scenario.controllers.items()
        }
        self._learnt: dict[str, Learnt] = {}
        self._saved: dict[str, Learnt] = {}
        self._log = log
        self._waiting: deque[Row | Event | Call | Stamped] = deque()
        self._facts: dict[str, Any] = {}
        self._stored_facts: dict[str, Any] = {}
        self._open_row: Row | None = None
        self._dropped = 0
        self._error = ""
        self._busy_since: float | None = None
        self._writing = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_committing, daemon=True)
        self._thread.start()

    def emit(self, entry: Entry) -> None:
        if isinstance(entry, Learnt):
            self._learnt = self._learnt | {entry.controller: entry}
        elif len(self._waiting) < _MOST_WAITING_ENTRIES:
            if isinstance(entry, Row) and self._timestamp is not None:
                self._waiting.append(Stamped(self._timestamp(), entry))
            else:
                self._waiting.append(entry)
        else:
            self._dropped += 1
        if isinstance(entry, Event):
            fields = entry._asdict()
            self._log.log(LEVELS[fields.pop("level")], fields.pop("message"), **fields)

    def checkpoint(self, engine: Engine) -> None:
        """Store the open sample as it stands, so that a slow clock loses no more in a crash."""
        row = engine.open_row()
        if row is not None and row != self._open_row:
            self._open_row = row
            self.emit(row)
        self._facts = {
            "controllers": {name: asdict(each) for name, each in engine.counts.items()},
            "operator": asdict(engine.operator_state),
        }
        self._report(engine)

    @contextmanager
    def snapshot(self) -> Iterator[Snapshot]:
        """Open the record for reading, with all that waits if the disk allows. For any thread."""
        if not self._error and self._writing.acquire(timeout=_FRESHNESS_SECONDS):
            try:
                if not self._closing.is_set():
                    self._commit()
            finally:
                self._writing.release()
        with reading(self._folder.record) as connection:
            yield RecordSnapshot(connection)

    def close(self, engine: Engine) -> Outcome:
        """Store the rest, and return the run's outcome: failed, if the record is not whole."""
        assert engine.outcome is not None
        self._closing.set()
        self._thread.join()
        self.checkpoint(engine)
        outcome = engine.outcome
        if self._dropped:
            outcome = Outcome("failed", f"{self._dropped} samples or events could not be recorded")
        self._facts = self._facts | {"outcome": outcome}
        with self._writing:
            self._commit()
            self._database.close()
        if self._error:
            return Outcome("failed", f"the record could not be completed: {self._error}")
        return outcome

    def _report(self, engine: Engine) -> None:
        """Tell of trouble by an event, which reaches clients even if no file takes it."""
        since, cause = self._busy_since, self._error
        if not cause and since is not None and time.monotonic() - since > _SLOW_DISK_SECONDS:
            cause = f"the disk has not answered for {_SLOW_DISK_SECONDS:g} s"
        problem = "some samples or events were lost" if self._dropped else ""
        if cause:
            fate = "samples are being lost" if self._dropped else "samples wait in memory"
            problem = f"cannot write the run record, and will keep trying ({cause}); {fate}"
        if problem == self.problem:
            return
        self.problem = problem
        if cause:
            engine.process.note("error", "record_failed", "", problem)
        else:
            message = "; ".join(filter(None, ("the run record is being written again", problem)))
            engine.process.note("warning", "record_recovered", "", message)

    def _keep_committing(self) -> None:
        while not self._closing.wait(CHECKPOINT_SECONDS):
            with self._writing:
                self._commit()

    def _commit(self) -> None:
        # Taken first, so that no memory is ever on disk before the batch that taught it.
        learnt, facts, left = self._learnt, self._facts, len(self._waiting)
        size = _MOST_TO_PROBE if self._error else _MOST_AT_ONCE
        try:
            while left > size:
                self._store(size, {})
                left, size = left - size, _MOST_AT_ONCE
            self._store(left, {} if facts == self._stored_facts else facts)
            self._save(learnt)
        except (sqlite3.Error, InputError, OSError) as error:
            self._error = str(error)
        else:
            self._stored_facts, self._error = facts, ""
        self._busy_since = None

    def _store(self, count: int, facts: dict[str, Any]) -> None:
        self._busy_since = time.monotonic()
        entries = [self._waiting.popleft() for _ in range(count)]
        try:
            self._database.commit(entries, facts)
        except BaseException:
            self._waiting.extendleft(reversed(entries))
            raise

    def _save(self, learnt: dict[str, Learnt]) -> None:
        for name, each in learnt.items():
            if self._saved.get(name) is not each:
                self._folder.memory(name).parent.mkdir(exist_ok=True)
                with replacing(self._folder.memory(name)) as file:
                    file.write(as_file(self._laws[name], each.batch, each.memory))
                self._saved[name] = each
