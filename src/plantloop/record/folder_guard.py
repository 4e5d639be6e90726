"""Restores the folder of a running run after it was deleted, moved or taken by another run.

A process can still read a deleted file that it has open, so nothing need be lost. Such a file also
keeps its inode number, which tells it from any other file that gets its name.
"""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from plantloop.core.errors import InputError
from plantloop.record.folder import RunFolder, make_numbered_folder, replacing
from plantloop.record.history import StampedDatabase

_FileId = tuple[int, int]


class RestoredFolder(NamedTuple):
    """A folder that has been restored. ``is_whole`` is False if earlier samples were destroyed."""

    path: Path
    is_whole: bool


class FolderGuard:
    """Holds a run's record and files, and writes them out again. For one thread at a time.

    Args:
        folder: Its path is changed when it is restored.
        open_database: Opens the record at a path, or creates it there.
    """

    def __init__(self, folder: RunFolder, open_database: Callable[[Path], StampedDatabase]) -> None:
        self._folder = folder
        self._open_database = open_database
        # Absolute, as the working folder may be deleted too.
        self._place = RunFolder(folder.path.absolute())
        optional = [*folder.path.glob("memory/*.json"), *folder.path.glob(folder.notify.name)]
        self._files = {
            path.relative_to(folder.path): path.read_text(encoding="utf-8", errors="replace")
            for path in (folder.scenario, *optional)
        }
        self._locks = ExitStack()
        self._logs: dict[_FileId, _OpenLog] = {}
        self.database = open_database(self._place.record)
        self._ids = self._present_ids()
        self._size = self._place.record.stat().st_size
        self._is_overwritten = False

    def is_intact(self) -> bool:
        """Whether the folder's path still leads to this run's files. Call it before a commit."""
        place = self._place
        has_files = all((place.path / name).exists() for name in self._files)
        if self._present_ids() != self._ids or not has_files:
            return False
        # Copying a file onto the record keeps its inode, but hardly its size.
        if not self._is_overwritten and place.record.stat().st_size != self._size:
            self._is_overwritten = not self.database.is_found_at(place.record)
        return not self._is_overwritten

    def after_commit(self) -> None:
        """Remember the record's size, and copy new lines from logs that were deleted or moved."""
        self._size = self._place.record.stat().st_size
        present = set()
        for path in self._place.lock.parent.glob("*.jsonl"):
            if (file_id := _file_id(path)) is not None:
                present.add(file_id)
                if file_id not in self._logs:
                    self._logs[file_id] = _OpenLog(path)
        for file_id in self._logs.keys() - present:
            self._logs[file_id].copy_new_lines(self._place.lock.parent)

    def save_memory(self, controller: str, text: str) -> None:
        """Write a controller's memory file, whole or not at all."""
        path = self._place.memory(controller)
        _write(path, text)
        self._files[path.relative_to(self._place.path)] = text

    def restore(self) -> RestoredFolder:
        """Write the folder again: in its place, or else beside it, or else as a temporary folder.

        Raises:
            InputError: No folder can be written. The open record still accepts commits.
        """
        failure: Exception | None = None
        for path, is_new in self._places():
            try:
                return self._fill(RunFolder(path))
            except (InputError, OSError, sqlite3.Error) as error:
                failure = error
                if is_new:
                    shutil.rmtree(path, ignore_errors=True)
        raise InputError(f"the run folder is gone, and cannot be restored anywhere: {failure}")

    def close(self) -> None:
        with self._locks:
            for log in self._logs.values():
                log.close()
            if self._is_own(self._place.record):
                self.database.close()
            else:
                self.database.abandon()

    def _present_ids(self) -> dict[Path, _FileId | None]:
        place = self._place
        return {path: _file_id(path) for path in (place.lock, place.record, *_wal_files(place))}

    def _is_own(self, path: Path) -> bool:
        with suppress(OSError):
            return (file_id := self._ids.get(path)) is not None and file_id == _file_id(path)
        return False

    def _places(self) -> Iterator[tuple[Path, bool]]:
        """Yield each folder that this run may fill, and whether it was made for that."""
        place = self._place
        has_own_record = self._is_own(place.record) and not self._is_overwritten
        if not has_own_record:
            # SQLite would apply this run's write-ahead log to any other record of that name.
            for path in filter(self._is_own, _wal_files(place)):
                path.unlink(missing_ok=True)
        if has_own_record or (self._is_own(place.lock) and not os.path.lexists(place.record)):
            yield place.path, False
        else:
            with suppress(OSError):
                place.path.mkdir(parents=True, exist_ok=True)
                if not any(place.path.iterdir()):
                    # Exclusive, as for a new run, so that only one of them gets the folder.
                    place.scenario.touch(exist_ok=False)
                    yield place.path, True
        with suppress(OSError):
            yield make_numbered_folder(Path(f"{place.path}-restored")), True
        with suppress(OSError):
            yield Path(tempfile.mkdtemp(prefix=f"{place.path.name}-restored-")), True

    def _fill(self, place: RunFolder) -> RestoredFolder:
        if not self._is_own(place.lock):
            self._locks.enter_context(place.locked())
            self._ids[place.lock] = _file_id(place.lock)
        for name, text in self._files.items():
            path = place.path / name
            if not path.exists() or not path.stat().st_size:
                _write(path, text)
                if path == place.notify:
                    path.chmod(0o600)
        is_whole = True
        if self._is_overwritten or not all(map(self._is_own, (place.record, *_wal_files(place)))):
            is_whole = self._move_record(place)
        self._place = place
        self._ids = self._present_ids()
        self._size = place.record.stat().st_size
        self._is_overwritten = False
        self._folder.follow(place.path)
        return RestoredFolder(place.path, is_whole)

    def _move_record(self, place: RunFolder) -> bool:
        """Continue in a copy of the record, and return whether the copy has the earlier samples."""
        draft = place.record.with_name(f"{place.record.name}.{os.getpid()}.part")
        try:
            self.database.copy_to(draft)
            is_whole = not self._is_overwritten or self.database.is_found_at(draft)
            if not is_whole:
                draft.unlink(missing_ok=True)
                self._open_database(draft).close()
            for path in _wal_files(place):
                path.unlink(missing_ok=True)
            draft.replace(place.record)
        finally:
            draft.unlink(missing_ok=True)
        former = self.database
        self.database = self._open_database(place.record)
        former.abandon(checkpoint=not self._is_overwritten)
        return is_whole


class _OpenLog:
    """A log that is held open, as its process still writes to it after it is deleted or moved."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self._file = path.open("rb")

    def copy_new_lines(self, folder: Path) -> None:
        """Append the lines not yet copied to the log of the same name in a folder."""
        if self._file.peek(1):
            with (folder / self._name).open("ab") as copy:
                shutil.copyfileobj(self._file, copy)

    def close(self) -> None:
        self._file.close()


def _file_id(path: Path) -> _FileId | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


def _wal_files(folder: RunFolder) -> list[Path]:
    return [Path(f"{folder.record}{suffix}") for suffix in ("-wal", "-shm")]


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as file:
        file.write(text)
