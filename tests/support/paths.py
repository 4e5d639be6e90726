"""Folders of the checkout that tests read."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
NODE = ROOT / "tests" / "node"
FORMAT_SAMPLES = ROOT / "tests" / "formats" / "samples"
