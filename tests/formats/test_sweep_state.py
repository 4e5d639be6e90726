"""A stored sweep.sqlite opens, and a newer or damaged one is refused."""

import sqlite3
from contextlib import closing

import pytest

from plantloop import InputError
from plantloop.experiments.sweep.report import write_results
from plantloop.experiments.sweep.state import SweepState

from support.paths import FORMAT_SAMPLES


def stored_state(folder, script=""):
    with closing(sqlite3.connect(folder / "sweep.sqlite")) as connection:
        connection.executescript(
            (FORMAT_SAMPLES / "sweep-1.sql").read_text(encoding="utf-8") + script
        )


def test_a_state_of_format_1_is_read(tmp_path):
    stored_state(tmp_path)
    with closing(SweepState(tmp_path)) as state:
        assert state.unfinished() == [2, 3]
        assert write_results(state).tally(3) == "1 completed, 1 failed, 1 not run"
    assert (tmp_path / "results.csv").read_bytes() == (
        FORMAT_SAMPLES / "sweep-results-1.csv"
    ).read_bytes()


def test_a_newer_or_damaged_state_is_refused(tmp_path):
    stored_state(tmp_path, "PRAGMA user_version = 2;")
    with pytest.raises(InputError, match="needs a newer plantloop"):
        SweepState(tmp_path)
    (tmp_path / "sweep.sqlite").write_text("not a database, but long enough to look at")
    with pytest.raises(InputError, match="cannot be used"):
        SweepState(tmp_path)
