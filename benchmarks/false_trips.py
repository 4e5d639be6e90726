"""Every shipped scenario over 20 seeds, with noise on: none may trip, or raise an alarm.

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
from plantloop.scenario.loading import load_scenario

from baseline import verdict

SEEDS = range(20)


def upsets(name: str, on_rig: bool, seed: int) -> list[str]:
    """Run one case, and return its trips and alarms, or its failure."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "plantloop", "run", name, "--out", scratch]
        command += ["--set", f"plant.seed={seed}", "--set", "plant.noise=true"]
        command += [] if on_rig else ["--in-process"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        with closing(sqlite3.connect(Path(scratch, "run.sqlite"))) as record:
            query = "SELECT message FROM events WHERE kind IN ('trip', 'alarm')"
            found = [message for (message,) in record.execute(query)]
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
    return 0 if verdict("runs with a trip, an alarm or a failure", count, maximum=0) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
