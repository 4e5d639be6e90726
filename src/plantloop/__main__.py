"""``python -m plantloop``."""

import sys
from pathlib import Path

from plantloop.cli.main import main

# A run's children do not have the working folder on their import path, so neither has this.
if not sys.flags.safe_path and Path(sys.path[0]) == Path.cwd():
    del sys.path[0]

main()
