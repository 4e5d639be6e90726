"""Writes a run to its record and its log while it goes on, without ever holding up the clock."""

import sqlite3
import threading
from collections import deque
from dataclasses import asdict
from typing import Any

from plantloop.controllers.memory import as_file
from plantloop.errors import InputError
from plantloop.logs import LEVELS, Log
from plantloop.plant_server.engine.core import Engine
from plantloop.plant_server.engine.journal import Entry, Event, Learnt, Outcome, Row
from plantloop.record.data import Header
from plantloop.record.database import RunDatabase
from plantloop.record.folder import RunFolder, replacing
from plantloop.scenario.loading import Scenario
from plantloop.scenario.wiring import law_name

CHECKPOINT_SECONDS = 0.25

_MOST_WAITING_ENTRIES = 200_000


class Recorder:
    """Takes the engine's rows and events, and commits them from a thread four times a second.

    While the disk refuses, entries wait in memory up to a bound; beyond it the newest are dropped.
    """

    def __init__(self, folder: RunFolder, header: Header, scenario: Scenario, log: Log) -> None:
        try:
            self._database = RunDatabase(folder.record, header)
        except sqlite3.Error as error:
            raise InputError(f"cannot write {folder.record}: {error}") from error
        self._folder = folder
        self._laws = {
            name: law_name(each.table["law"]) for name, each in scenario.controllers.items()
        }
        self._learnt: dict[str, Learnt] = {}
        self._saved: dict[str, Learnt] = {}
        self._log = log
        self._waiting: deque[Row | Event] = deque()
        self._facts: dict[str, Any] = {}
        self._stored_facts: dict[str, Any] = {}
        self._open_row: Row | None = None
        self._dropped = 0
        self._error = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_committing, daemon=True)
        self._thread.start()

    def emit(self, entry: Entry) -> None:
        if isinstance(entry, Learnt):
            self._learnt = self._learnt | {entry.controller: entry}
        elif len(self._waiting) < _MOST_WAITING_ENTRIES:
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
        self._facts = {"controllers": {name: asdict(each) for name, each in engine.counts.items()}}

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
        self._commit()
        self._database.close()
        if self._error:
            return Outcome("failed", f"the record could not be completed: {self._error}")
        return outcome

    def _keep_committing(self) -> None:
        while not self._closing.wait(CHECKPOINT_SECONDS):
            self._commit()

    def _commit(self) -> None:
        # Taken first, so that no memory is ever on disk before the batch that taught it.
        learnt, facts = self._learnt, self._facts
        entries = [self._waiting.popleft() for _ in range(len(self._waiting))]
        try:
            self._database.commit(entries, {} if facts == self._stored_facts else facts)
            entries = []
            self._save(learnt)
        except (sqlite3.Error, InputError, OSError) as error:
            self._waiting.extendleft(reversed(entries))
            if not self._error:
                self._log.error(f"cannot write the run record, and will keep trying: {error}")
            self._error = str(error)
        else:
            if self._error:
                self._log.warning("the run record is being written again")
            self._stored_facts, self._error = facts, ""

    def _save(self, learnt: dict[str, Learnt]) -> None:
        for name, each in learnt.items():
            if self._saved.get(name) is not each:
                self._folder.memory(name).parent.mkdir(exist_ok=True)
                with replacing(self._folder.memory(name)) as file:
                    file.write(as_file(self._laws[name], each.batch, each.memory))
                self._saved[name] = each
