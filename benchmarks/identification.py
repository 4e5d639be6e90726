"""The time and memory of identification from a CSV file, against its number of rows."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from plantloop.experiments.identification.fit.fitting import FitMethod
from plantloop.experiments.identification.recording import DataRequest
from plantloop.experiments.identification.sources import identify_files

from baseline import verdict

ROWS = 10_000
REQUEST = DataRequest({"heater": "heater"}, {"temperature": "temperature"})


def write_log(path: Path, rows: int) -> Path:
    """Write a lag under four-level steps, with noise."""
    generator = np.random.default_rng(0)
    heater = np.repeat(generator.choice([10, 20, 30, 40], rows // 20), 20).astype(float)
    heater[:40] = 25
    temperature = 50 + lfilter([0, 0.1], [1, -0.9], heater - 25) + generator.normal(0, 0.05, rows)
    table = np.column_stack([np.arange(rows), heater, temperature])
    np.savetxt(path, table, "%.8g", ",", header="time,heater,temperature", comments="")
    return path


def cost(path: Path, method: FitMethod) -> tuple[float, int]:
    """Return the shortest time of three fits, and the peak bytes of a fourth."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        identify_files([path], REQUEST, method, [])
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    identify_files([path], REQUEST, method, [])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(seconds), peak


def main() -> bool:
    """Check that ten times the rows cost at most twelve times the time and memory."""
    met = []
    with tempfile.TemporaryDirectory() as folder:
        logs = [write_log(Path(folder, f"{rows}.csv"), rows) for rows in (ROWS, 10 * ROWS)]
        for kind in ("arx", "narimax", "fir"):
            (short, small), (long, large) = (cost(log, FitMethod(kind=kind)) for log in logs)
            print(f"{kind}, {10 * ROWS:,} rows: {long:.2f} s, {large / 1e6:.0f} MB")
            met.append(verdict(f"{kind}: time of ten times the rows", long / short, maximum=12))
            met.append(verdict(f"{kind}: memory of ten times the rows", large / small, maximum=12))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
