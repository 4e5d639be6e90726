"""Makes a run folder, and derives its files from the record."""

import csv
import itertools
import json
import math
import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import tomli_w

from plantloop.core.errors import InputError, ScenarioError
from plantloop.core.files import expand_home
from plantloop.plant_server.engine.records import POSITION_COLUMNS
from plantloop.record.data import RunData
from plantloop.record.database import read_header
from plantloop.record.digest import read_digest
from plantloop.scenario.document import Document, read_document, write_document
from plantloop.scenario.loading import Scenario

UNIX_TIME = "unix_time"

_NOTIFY_FILE = "notify.toml"


@dataclass
class RunFolder:
    """The paths of a run's files.

    Attributes:
        was_restored: The folder was lost during the run, and ``path`` is where the run goes on.
    """

    path: Path
    was_restored: bool = False

    @property
    def scenario(self) -> Path:
        return self.path / "scenario.toml"

    @property
    def notify(self) -> Path:
        return self.path / _NOTIFY_FILE

    @property
    def record(self) -> Path:
        return self.path / "run.sqlite"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def lock(self) -> Path:
        return self.path / "logs" / "server.lock"

    def log(self, process: str) -> Path:
        return self.path / "logs" / f"{process}.jsonl"

    def read_scenario(self) -> Document:
        """Return the run's scenario as plain data, or raise InputError that names the file."""
        try:
            return read_document(self.scenario)
        except ScenarioError as error:
            raise InputError(f"{self.scenario} {error}") from error

    def memory(self, controller: str) -> Path:
        return self.path / "memory" / f"{controller}.json"

    def follow(self, path: Path) -> None:
        """Switch to the folder in which the run has been restored."""
        self.path = path
        self.was_restored = True

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other servers. The lock is freed however this process ends.

        Raises:
            InputError: Another server holds the lock.
        """
        # SQLite's file lock is the one that works alike on every system.
        try:
            self.lock.parent.mkdir(exist_ok=True)
            lock = sqlite3.connect(
                self.lock, timeout=0, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"the folder {self.path} cannot be written: {error}") from error
        with closing(lock):
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error as error:
                raise InputError(f"another server is still running in {self.path}") from error
            yield

    @classmethod
    def create(cls, path: Path | None, scenario: Scenario) -> "RunFolder":
        """Claim a new or empty folder, by default a new one under ``runs``.

        Raises:
            InputError: It holds something, or cannot be written.
        """
        document = scenario.resolved
        target = None
        if (notify := scenario.notify) is not None and notify.file is None:
            # A URL or an argument may be a secret, and the scenario is shown and passed on.
            target = tomli_w.dumps(notify.target().model_dump(exclude_none=True))
            document = document | {"notify": {"file": _NOTIFY_FILE, "timeout": notify.timeout}}
        text = write_document(document)
        folder = cls(claim_folder(path, scenario.name, "scenario.toml", text))
        try:
            (folder.path / "logs").mkdir()
            if target is not None:
                folder.notify.touch(0o600)
                folder.notify.write_text(target, encoding="utf-8", errors="replace")
        except OSError as error:
            raise _unwritable(folder.path, error) from error
        return folder

    @contextmanager
    def emptied_on_input_error(self) -> Iterator[None]:
        """Empty the folder if its run raises InputError, so that the command can be retried."""
        is_resumed = self.record.exists()
        claim = _time_written(self.scenario)
        try:
            yield
        except InputError:
            # If the folder was deleted meanwhile, what is there is another run's.
            if not is_resumed and _time_written(self.scenario) == claim:
                shutil.rmtree(self.path / "logs", ignore_errors=True)
                self.scenario.unlink(missing_ok=True)
                self.record.unlink(missing_ok=True)
                self.notify.unlink(missing_ok=True)
            raise

    def derive(self) -> dict[str, Any]:
        """Write ``samples.csv``, ``summary.json`` and ``report.html``, and return the summary.

        Raises:
            InputError: The record cannot be read, or the folder cannot be written.
        """
        # Imported late: matplotlib is slow to load and large, and a running plant needs none.
        from plantloop.record.report.page import render_report

        read_header(self.record)  # so that nothing is written where there is no run
        with replacing(self.path / "samples.csv") as file:
            digest = read_digest(self.record, partial(_write_samples, file))
        with replacing(self.summary) as file:
            json.dump(digest.summary, file, indent=2)
            file.write("\n")
        with replacing(self.report) as file:
            file.write(render_report(digest))
        return digest.summary


def claim_folder(path: Path | None, name: str, first_file: str, text: str = "") -> Path:
    """Return a new or empty folder, by default a new one under ``runs``, with a first file in it.

    Raises:
        InputError: It holds something, or cannot be written.
    """
    try:
        stem = re.sub(r"[^\w-]+", "-", name)[:60] + f"-{datetime.now():%Y%m%d-%H%M%S}"
        place = make_numbered_folder(Path("runs", stem)) if path is None else expand_home(path)
        if place.is_file():
            raise InputError(f"the output folder {path} is a file")
        place.mkdir(parents=True, exist_ok=True)
        if any(place.iterdir()):
            raise FileExistsError
        # Exclusive, so that only one of two commands that start together gets the folder.
        with (place / first_file).open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError as error:
        problem = "is already in use, and nothing is ever overwritten; name a new one"
        raise InputError(f"the output folder {path or 'runs'} {problem}") from error
    except OSError as error:
        raise _unwritable(path, error) from error
    return place


def _time_written(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return None


def _unwritable(path: Path | None, error: OSError) -> InputError:
    return InputError(f"the output folder {path or 'runs'} cannot be written: {error.strerror}")


def numbered(stem: str) -> Iterator[str]:
    """Yield ``stem``, ``stem-2``, ``stem-3`` and so on, as candidates for a free name."""
    return (stem if count == 1 else f"{stem}-{count}" for count in itertools.count(1))


def make_numbered_folder(first: Path) -> Path:
    """Make a new folder at this path, or at the first numbered one that is free."""
    first.parent.mkdir(parents=True, exist_ok=True)
    for path in map(Path, numbered(str(first))):
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a file whole or not at all."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        try:
            with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _write_samples(file: TextIO, run: RunData, unix_times: Iterator[float | None] | None) -> None:
    names = [*POSITION_COLUMNS, *(column.name for column in run.header.columns)]
    writer = csv.writer(file, lineterminator="\n")
    if not file.tell():
        # No tag begins with an underscore.
        last = f"_{UNIX_TIME}" if UNIX_TIME in map(str.lower, names) else UNIX_TIME
        writer.writerow(names if unix_times is None else [*names, last])
    for row in run.table[:, : len(names)]:
        batch, sample, *values = row.tolist()
        cells = [int(batch), int(sample), *("" if math.isnan(x) else x for x in values)]
        writer.writerow(cells if unix_times is None else [*cells, next(unix_times)])
