"""Servers that several checks share, and a client from another stack."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager

from support.commands import (
    ANY_PORT,
    TIMEOUT,
    CommandProcess,
    read_log,
    require,
    wait_until,
    write_scenario,
)
from support.paths import NODE


@contextmanager
def served(folder, scenario):
    """Serve a scenario into ``folder / "run"``."""
    path = write_scenario(folder / "scenario.toml", scenario)
    server = CommandProcess("serve", path, "--endpoint", ANY_PORT, "--out", "run", cwd=folder)
    try:
        yield server
    finally:
        server.close()


def wait_for_message(folder, pattern):
    """Return the first entry of the server's log that matches."""

    def found():
        return next((each for each in read_log(folder) if re.search(pattern, each["event"])), None)

    return wait_until(found, repr(pattern))


def history_by_node_opcua(*arguments):
    require(shutil.which("node") and (NODE / "node_modules").is_dir(), "`make node-peers`")
    command = ["node", NODE / "history.js", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])
