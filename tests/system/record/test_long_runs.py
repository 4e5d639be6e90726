"""Reports of long runs, on records made up for the purpose."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from plantloop.plant_server.engine.records import RecordColumn, RunEvent
from plantloop.record import database
from plantloop.record.data import RunHeader
from plantloop.record.decimation import extremes
from plantloop.record.digest import digest, read_digest
from plantloop.record.folder import RunFolder
from plantloop.record.metrics import TimingSpread

from support.commands import read_samples

SPIKE_AT, GAP_AT = 1234, 4321


def noisy_record(folder, samples, batches=1, outputs=1):
    """Noise is the worst case for a plot's size. The first output has a spike and a gap."""
    columns = [
        RecordColumn(f"{tag}{n}{suffix}", f"{tag}{n}", kind, "K")
        for n in range(outputs)
        for tag, suffix, kind in (
            ("y", "", "measurement"),
            ("y", "_setpoint", "setpoint"),
            ("y", "_true", "true"),
            ("u", "", "actuator"),
        )
    ]
    header = RunHeader("long", "", "noise", "realtime", 1, 1, "2026-01-01", "0", columns)
    folder.mkdir()
    database.RunDatabase(folder / "run.sqlite", header).close()
    batch, sample = np.divmod(np.arange(samples), samples // batches)
    generator = np.random.default_rng(0)
    values = generator.normal(size=(samples, len(columns)))
    values[SPIKE_AT, 0], values[GAP_AT, 0] = 99, np.nan
    times = generator.lognormal(-7, 1, size=(samples, 2))
    tables = {
        "samples": np.column_stack([batch + 1, sample, sample, values]),
        "timing": np.column_stack([batch + 1, sample, np.arange(samples), times, sample == 7]),
    }
    with closing(sqlite3.connect(folder / "run.sqlite")) as connection, connection:
        for name, table in tables.items():
            slots = ",".join("?" * table.shape[1])
            rows = (row.tolist() for row in table)
            connection.executemany(f"INSERT INTO {name} VALUES ({slots})", rows)
        writes = (RunEvent(1, n, n, "debug", "write", "", "a write") for n in range(samples // 2))
        connection.executemany("INSERT INTO events VALUES (?,?,?,?,?,?,?)", writes)
        trip = RunEvent(1, 9, 9, "error", "trip", "", "the last event")
        connection.execute("INSERT INTO events VALUES (?,?,?,?,?,?,?)", trip)
    return RunFolder(folder)


@given(
    arrays(float, st.integers(1, 300), elements=st.floats(allow_infinity=False)), st.integers(1, 20)
)
def test_decimation_keeps_the_ends_the_extremes_and_a_gap(values, stretches):
    rows = extremes(values, stretches)
    assert (rows[0], rows[-1]) == (0, len(values) - 1)
    assert len(rows) <= 4 * stretches + 2
    assert np.isnan(values[rows]).any() == np.isnan(values).any()
    for extreme in (np.fmin, np.fmax):
        np.testing.assert_equal(abs(extreme.reduce(values[rows])), abs(extreme.reduce(values)))


def test_percentiles_of_many_times_hold_to_a_thousandth():
    times = np.random.default_rng(1).lognormal(-7, 1, 300_000)
    times[::5], times[1::7] = 0, np.nan
    spread = TimingSpread()
    for piece in np.split(times, 10):
        spread.add(piece)
    expected = np.nanpercentile(times, [50, 99, 100])
    assert list(spread.figures().values()) == pytest.approx(expected, rel=1e-3)


def test_a_record_read_in_pieces_gives_the_figures_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "CELLS_PER_PIECE", 77_000)
    folder = noisy_record(tmp_path / "run", 42_000, batches=2)
    whole, pieces = database.read_run(folder.record), read_digest(folder.record)
    expected = digest(whole).summary
    assert pieces.summary["timing"] == expected["timing"]
    for batch, figures in enumerate(expected["metrics"]["y0"]):
        assert pieces.summary["metrics"]["y0"][batch] == pytest.approx(figures, rel=1e-12)

    kept = pieces.decimated.values(whole.header.columns[0])
    assert len(kept) < 21_000
    assert (np.nanmax(kept), np.isnan(kept).sum()) == (99, 1)
    assert (len(pieces.decimated.events), pieces.event_count) == (500, 21_001)
    assert pieces.decimated.events[-1].message == "the last event"

    folder.derive()
    np.testing.assert_array_equal(read_samples(folder.path)["y0"], whole.table[:, 3])


def peak_megabytes(folder):
    code = (
        "import sys, pathlib, re; from plantloop.record.folder import RunFolder;"
        "RunFolder(pathlib.Path(sys.argv[1])).derive();"
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    return int(subprocess.check_output([sys.executable, "-c", code, folder.path])) / 1000


@pytest.mark.study
@pytest.mark.timeout(600)
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_million_samples_give_a_small_page_in_the_memory_of_a_fifth(tmp_path):
    short = noisy_record(tmp_path / "short", 200_000, batches=8, outputs=3)
    long = noisy_record(tmp_path / "long", 1_000_000, batches=8, outputs=3)
    assert peak_megabytes(long) < peak_megabytes(short) + 25  # its table alone takes 150
    assert long.report.stat().st_size < 5_000_000


@pytest.mark.study
def test_a_plant_with_many_tags_gives_a_small_page_that_names_what_it_leaves_out(tmp_path):
    folder = noisy_record(tmp_path / "run", 24_000, batches=8, outputs=30)
    folder.derive()
    assert folder.report.stat().st_size < 5_000_000
    assert "Not plotted, but in samples.csv: y24, y25" in folder.report.read_text(encoding="utf-8")
