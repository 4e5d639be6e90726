"""The cost of a lockstep sample, and the drift of the realtime clock."""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

from plantloop.configs import shipped_scenarios
from plantloop.record.data import RunData
from plantloop.record.database import read_run
from plantloop.scenario.document import read_document

from baseline import bare_server, verdict

SAMPLES = 5000
ROUNDS = 5
PERIOD = 0.01


def run_column(samples: int, **clock: object) -> RunData:
    """Run the column with its reboiler loop as processes, recording on."""
    scenario = read_document(shipped_scenarios()["rd-column-pi"])
    scenario["clock"] = {"duration": 10 * samples, **clock}
    del scenario["controllers"][0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.toml").write_text(tomli_w.dumps(scenario))
        command = [sys.executable, "-m", "plantloop", "run", "loop.toml", "--out", "run"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return read_run(Path(folder, "run", "run.sqlite"))


def lockstep() -> bool:
    """Compare means, in turns, so that a change in the machine's speed meets both alike."""
    reads, samples = [], []
    with bare_server() as read:
        for _ in range(ROUNDS):
            reads.append(statistics.mean(read(SAMPLES)))
            samples.append(run_column(SAMPLES, mode="lockstep").timing("wall_time")[-1] / SAMPLES)
    print(f"bare Read {1000 * np.median(reads):.3f} ms, sample {1000 * np.median(samples):.3f} ms")
    return verdict("lockstep sample in bare Reads", np.median(np.divide(samples, reads)), most=2)


def drift() -> bool:
    """Compare how far behind k periods the last and the first hundred samples were taken."""
    run = run_column(10_000, speed=10 / PERIOD)
    behind = run.timing("wall_time") - PERIOD * run.sample
    periods = (np.median(behind[-100:]) - np.median(behind[:100])) / PERIOD
    missed = int(run.timing("missed_deadlines").sum())
    print(f"median tick lateness {1000 * np.median(behind):.3f} ms, missed deadlines {missed}")
    return verdict("drift over 10,000 samples, in periods", abs(periods), most=1)


if __name__ == "__main__":
    sys.exit(0 if all([lockstep(), drift()]) else 1)
