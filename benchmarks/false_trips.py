"""Every shipped scenario over 20 seeds, with noise on: none may trip falsely.

A trip is true if the plant itself, without its sensor's noise, is past the limit. Any other trip,
and any alarm or failure, counts.

Those for a model run in-process. Those for a rig run as they are, on the virtual rig in real time,
which takes most of the time. Name scenarios as arguments to run only those.
"""

import os
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

from plantloop.configs import shipped_scenarios
from plantloop.record.data import RunData
from plantloop.record.database import read_run
from plantloop.scenario.loading import load_scenario

from baseline import verdict

SEEDS = range(20)


def is_past_a_limit(name: str, run: RunData, batch: int, sample: int) -> bool:
    """Return whether the true value of a trip's measurement is past its limit at a sample."""
    row = (run.batch == batch) & (run.sample == sample)
    for trip in load_scenario(name).plan.trips:
        column = run.find(trip.measurement, "true") or run.find(trip.measurement, "measurement")
        value = run.values(column)[row][0]
        if (trip.above is not None and value > trip.above) or (
            trip.below is not None and value < trip.below
        ):
            return True
    return False


def upsets(name: str, on_rig: bool, seed: int) -> list[str]:
    """Run one case, and return its trips and alarms, or its failure."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "plantloop", "run", name, "--out", scratch]
        command += ["--set", f"plant.seed={seed}", "--set", "plant.noise=true"]
        command += [] if on_rig else ["--in-process"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        with closing(sqlite3.connect(Path(scratch, "run.sqlite"))) as record:
            query = "SELECT batch, sample, message FROM events WHERE kind IN ('trip', 'alarm')"
            events = record.execute(query).fetchall()
        found = [message for _, _, message in events]
        if (
            events
            and not on_rig
            and is_past_a_limit(name, read_run(Path(scratch, "run.sqlite")), *events[0][:2])
        ):
            print(f"{name}, seed {seed}: a true trip: {found[0]}")
            return []
    return [f"seed {seed}: {each}" for each in found or ([done.stdout] if done.returncode else [])]


def main(names: list[str]) -> int:
    """Print the figures, and return 1 if any run was upset."""
    count = 0
    for name in names or shipped_scenarios():
        on_rig = load_scenario(name).plan.source != "model"
        with ThreadPoolExecutor((os.cpu_count() or 1) * (2 if on_rig else 1)) as pool:
            found = [each for each in pool.map(partial(upsets, name, on_rig), SEEDS) if each]
        print(f"{name}: {len(found)} of {len(SEEDS)}", *(each[0] for each in found), sep="\n  ")
        count += len(found)
    return 0 if verdict("runs with a false trip, an alarm or a failure", count, maximum=0) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
