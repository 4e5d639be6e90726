"""The cost of a lockstep sample, the realtime clock's lateness and drift, and the time to start."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import tomli_w

from plantloop.configs import shipped_scenarios
from plantloop.record.data import RunData
from plantloop.record.database import read_run
from plantloop.scenario.document import read_document

import peer
from baseline import bare_server, verdict

SAMPLES = 3000
ROUNDS = 15
PERIOD = 0.01

_EMPTY_SERVER = """
import asyncio, time, asyncua
async def start():
    server = asyncua.Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    await server.start()
    print(time.time())
asyncio.run(start())
"""


def run_column(samples: int, loops: int = 1, **clock: object) -> tuple[RunData, float]:
    """Run the column as processes, recording on. Also return the seconds until its clock starts."""
    scenario = read_document(shipped_scenarios()["rd-column-pi"])
    scenario["clock"] = {"duration": 10 * samples, **clock}
    scenario["controllers"] = scenario["controllers"][-loops:]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "loop.toml").write_text(tomli_w.dumps(scenario))
        command = [sys.executable, "-m", "plantloop", "run", "loop.toml", "--out", "run"]
        launched = time.time()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        log = Path(folder, "run", "logs", "server.jsonl").read_text().splitlines()
        first = next(each for each in map(json.loads, log) if each.get("kind") == "batch_started")
        started = datetime.fromisoformat(first["timestamp"]).timestamp()
        return read_run(Path(folder, "run", "run.sqlite")), started - launched


def lockstep() -> bool:
    """Compare means, in turns, so that a change in the machine's speed affects all alike."""
    rounds = []
    with bare_server() as read, peer.do_mpc_loop() as sides:
        for _ in range(ROUNDS):
            bare = statistics.mean(read(SAMPLES))
            ours = run_column(SAMPLES, mode="lockstep")[0].timing("wall_time")[-1] / SAMPLES
            rounds.append((bare, ours, peer.sample_seconds(sides, SAMPLES // 10)))
    bare, ours, theirs = np.transpose(rounds)
    print(
        "bare Read {:.3f} ms, sample {:.3f} ms, do-mpc {:.3f} ms".format(
            *1000 * np.median(rounds, axis=0)
        )
    )
    print(f"the rounds range from {min(ours / bare):.2f} to {max(ours / bare):.2f} bare Reads")
    cheap = verdict("lockstep sample in bare Reads", np.median(ours / bare), maximum=1.5)
    return verdict("times faster than do-mpc", np.median(theirs / ours), minimum=9) and cheap


def sleep_lateness(ticks: int) -> list[float]:
    """Return how late a bare loop wakes for each absolute deadline, in seconds."""
    start = time.perf_counter()
    late = []
    for tick in range(1, ticks + 1):
        due = start + tick * PERIOD
        time.sleep(max(0, due - time.perf_counter()))
        late.append(time.perf_counter() - due)
    return late


def clock() -> bool:
    """Measure lateness, and drift as the lateness of the last samples minus that of the first."""
    bare = sleep_lateness(1000)
    before = sum(os.times()[2:4])
    run, _ = run_column(10_000, speed=10 / PERIOD)
    busy = (sum(os.times()[2:4]) - before) / (10_000 * PERIOD)
    bare = np.median(bare + sleep_lateness(1000))
    behind = run.timing("wall_time") - PERIOD * run.sample
    periods = (np.median(behind[-100:]) - np.median(behind[:100])) / PERIOD
    missed = int(run.timing("missed_deadlines").sum())
    print(f"tick lateness {1000 * np.median(behind):.3f} ms, time.sleep {1000 * bare:.3f} ms")
    print(f"missed deadlines {missed}; all processes together used {busy:.0%} of a core")
    print(f"do-mpc's clock loses {peer.clock_loss(0.02, 20):.1%} at 50 samples a second")
    prompt = verdict("median lateness in that of time.sleep", np.median(behind) / bare, maximum=2)
    return verdict("drift over 10,000 samples, in periods", abs(periods), maximum=1) and prompt


def start() -> bool:
    """Time the demo, with both of its controllers, from the command to the first sample."""
    rounds = []
    for _ in range(ROUNDS):
        launched = time.time()
        command = [sys.executable, "-c", _EMPTY_SERVER]
        bare = float(subprocess.run(command, check=True, capture_output=True).stdout) - launched
        rounds.append((bare, run_column(1, loops=2, speed=1000)[1]))
    print("an empty server {:.2f} s, plantloop run {:.2f} s".format(*np.median(rounds, axis=0)))
    return verdict(
        "start in that of an empty server", np.median([b / a for a, b in rounds]), maximum=1.5
    )


if __name__ == "__main__":
    parts = [
        each for each in (lockstep, clock, start) if each.__name__ in sys.argv or not sys.argv[1:]
    ]
    verdicts = [part() for part in parts]
    sys.exit(0 if all(verdicts) else 1)
