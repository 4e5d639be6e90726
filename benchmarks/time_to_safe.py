"""A seeded campaign of single faults, against the times that ``check`` states. It needs Linux.

docs/time-to-safe.md describes it.
"""

import os

# Before numpy and rich are imported, as the runs are forks of this process, each in a terminal.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", TERM="xterm", TTY_INTERACTIVE="1")
# Or each of the runs' processes would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import argparse
import gc
import json
import sys
import tempfile
import time
import traceback
from multiprocessing.connection import wait
from pathlib import Path

from campaign.case import run_case
from campaign.faults import FAULTS
from campaign.lab import FORK
from campaign.plc import prepared_server

# A case takes about three seconds of one core, mostly at its start. Several starts at once would
# delay the runs that are being timed.
_START_INTERVAL = 3.6 / (os.cpu_count() or 1)


def parse_seeds(text: str) -> range:
    """Return the seeds of ``7`` or ``0-999``."""
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def read_results(path: Path) -> dict[int, dict]:
    """Return the results in a file, by seed."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {result["seed"]: result for result in map(json.loads, lines)}


def record_case(seed: int, overrides: list[str], path: Path) -> None:
    """Run a case, and add its result to the file as one line."""
    try:
        result = run_case(seed, overrides)
    except Exception:
        sys.exit(f"seed {seed} has no result: {traceback.format_exc()}")
    with path.open("a") as file:
        file.write(json.dumps(result) + "\n")
    outcome = "unconfirmed, exit status 1"
    if result["measured"] is not None:
        outcome = f"safe in {result['measured']:.2f} of {result['stated']:g} s"
    if result["failure"]:
        outcome = f"FAILED: {result['failure']}"
    print(f"{seed:4} {result['fault']}: {outcome}", flush=True)


def run_cases(seeds: list[int], overrides: list[str], path: Path, at_once: int) -> None:
    """Run each case in a process of its own."""
    prepared_server()
    gc.freeze()  # or each fork would copy every page that the collector touches
    running = []
    for seed in seeds:
        if running:
            time.sleep(_START_INTERVAL)
        while len(running := [each for each in running if each.is_alive()]) >= at_once:
            wait([each.sentinel for each in running])
        running.append(FORK.Process(target=record_case, args=(seed, overrides, path)))
        running[-1].start()
    for process in running:
        process.join()


def worst_ratio(results: list[dict]) -> str:
    """Return the highest ratio of measured to stated time."""
    ratios = [each["measured"] / each["stated"] for each in results if each["measured"] is not None]
    return f"{max(ratios):.2f}" if ratios else "-"


def summarise(seeds: list[int], results: dict[int, dict]) -> bool:
    """Print a table by fault, and return whether every seed has passed."""
    found = [results[seed] for seed in seeds if seed in results]
    groups = {name: [each for each in found if each["fault"] == name] for name in FAULTS}
    print(f"\n{'fault':24} cases  in time  unconfirmed  failed  worst ratio")
    for name, group in (groups | {"all": found}).items():
        passed = [each for each in group if not each["failure"]]
        in_time = sum(each["measured"] is not None for each in passed)
        if group:
            counts = f"{in_time:8} {len(passed) - in_time:12} {len(group) - len(passed):7}"
            print(f"{name:24} {len(group):5} {counts} {worst_ratio(group):>12}")
    failed = [seed for seed in seeds if seed not in results or results[seed]["failure"]]
    print(f"seeds that did not pass: {' '.join(map(str, failed)) or 'none'}")
    return not failed


def main() -> bool:
    """Run the campaign that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("seeds", nargs="*", type=parse_seeds, default=[range(1000)], help="default: 0-999")
    add("--out", type=Path, help="a file for the results; seeds that it has are not run again")
    add("--at-once", type=int, default=5 * (os.cpu_count() or 1), help="default: 5 for each core")
    add("--set", action="append", default=[], help="KEY=VALUE for `run`, but not for `check`")
    options = parser.parse_args()
    seeds = list(dict.fromkeys(seed for part in options.seeds for seed in part))
    with tempfile.TemporaryDirectory() as scratch:
        path = options.out or Path(scratch, "results.jsonl")
        done = read_results(path)
        run_cases([seed for seed in seeds if seed not in done], options.set, path, options.at_once)
        return summarise(seeds, read_results(path))


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
