"""A stored run opens whole, and a newer or damaged record is refused."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from plantloop import InputError, simulate
from plantloop.record.folder import RunFolder

from support.commands import assert_same_samples, read_samples
from support.pages import ParsedPage
from support.paths import FORMAT_SAMPLES

STORED = FORMAT_SAMPLES / "run-1"


@pytest.fixture
def stored(tmp_path):
    """A record of format 1, from its SQL dump."""
    with closing(sqlite3.connect(tmp_path / "run.sqlite")) as connection:
        connection.executescript((STORED / "run.sql").read_text(encoding="utf-8"))
    return RunFolder(tmp_path)


def test_a_record_of_format_1_opens_whole(stored):
    summary = stored.derive()
    assert_same_samples(read_samples(stored.path), read_samples(STORED))
    for key, value in json.loads((STORED / "summary.json").read_bytes()).items():
        assert summary[key] == value
    assert "the scenario set" in ParsedPage(stored.report).text


def test_a_scenario_of_format_1_gives_the_same_run(tmp_path):
    result = simulate(shutil.copy(STORED / "scenario.toml", tmp_path))
    for name, values in read_samples(STORED).items():
        np.testing.assert_allclose(result[name], values, rtol=1e-7)


def test_a_newer_record_is_refused(stored):
    with closing(sqlite3.connect(stored.record)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="needs a newer plantloop"):
        stored.derive()


def test_a_damaged_record_is_named_and_left_alone(tmp_path):
    (tmp_path / "run.sqlite").write_text("no database")
    with pytest.raises(InputError, match=r"run\.sqlite cannot be read"):
        RunFolder(tmp_path).derive()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["no database"]
