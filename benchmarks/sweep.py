"""Two workers beside one, locally and on Dask, start-up included: ``sweep.py [CASES]``."""

import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
from distributed import LocalCluster

from baseline import verdict

# As docs/sweeps.md advises: Dask's watch over itself takes its time from the same two cores.
QUIET = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}


def timed_sweep(folder: Path, cases: int, *where: str) -> float:
    """Return the wall seconds of a whole command, in which each case has 10,000 samples."""
    command = [sys.executable, "-m", "plantloop", "sweep", "rd-column-pi", "--out", folder, *where]
    options = ["--set", "clock.duration=100000", "--vary", f"plant.seed=1..{cases}"]
    start = time.perf_counter()
    subprocess.run([*command, *options], check=True, capture_output=True)
    return time.perf_counter() - start


def on_dask(folder: Path, cases: int, workers: int) -> float:
    """Time a sweep on a cluster that is already up."""
    with (
        dask.config.set(QUIET),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        return timed_sweep(folder, cases, "--scheduler", cluster.scheduler_address)


def compare(folder: Path, cases: int) -> bool:
    """Run the same sweep four times."""
    seconds = {
        "local": [timed_sweep(folder / f"local-{n}", cases, f"--workers={n}") for n in (1, 2)],
        "Dask": [on_dask(folder / f"dask-{n}", cases, n) for n in (1, 2)],
    }
    met = []
    for where, (one, two) in seconds.items():
        print(f"{cases} cases, {where}: {one:.1f} s on one worker, {two:.1f} s on two")
        met.append(verdict(f"two {where} workers beside one", one / two, minimum=1.7))
    tables = {path.read_bytes() for path in folder.glob("*/results.csv")}
    return verdict("different results.csv among the four", len(tables), maximum=1) and all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if compare(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 100) else 1)
