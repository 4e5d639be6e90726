"""A long soak with faults: ``soak.py [SECONDS [LOOPS [DIR]]]``. DIR keeps its report."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from baseline import verdict


def soak(folder: Path, seconds: str = "1800", loops: str = "8") -> bool:
    """Soak the column under its two PI controllers, at 10 samples a second."""
    command = [sys.executable, "-m", "plantloop", "soak", "rd-column-pi", "--faults"]
    subprocess.run([*command, "--loops", loops, "--seconds", seconds, "--out", folder])
    result = json.loads((folder / "soak.json").read_bytes())
    grown = [each["megabytes_grown"] for loop in result["loops"] for each in loop["processes"]]
    print(
        f"longest outage {result['longest_outage']:.1f} s, "
        f"largest process {result['peak_megabytes']:.0f} MB, "
        f"largest growth {max((each for each in grown if each is not None), default=0):.2f} MB"
    )
    failed = sum(check["verdict"] != "passed" for check in result["checks"].values())
    return verdict("checks that did not pass", failed, maximum=0) and result["status"] == "passed"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        place = Path(sys.argv[3] if len(sys.argv) > 3 else scratch)
        sys.exit(0 if soak(place, *sys.argv[1:3]) else 1)
