"""Runs plantloop's commands as real processes."""

import csv
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import tomli_w

TIMEOUT = 90
"""Seconds. Only a failing test ever waits this long."""


def wait_until(condition, what="the condition"):
    """Return the condition's first true value."""
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


class CommandProcess:
    """A running ``plantloop`` command. Its output goes to files, so it never blocks."""

    def __init__(self, *arguments, cwd):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = (Path(self._folder.name, name) for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "plantloop", *map(str, arguments)],
                cwd=cwd,
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=err,
                env=os.environ | {"COLUMNS": "200", "PYTHONIOENCODING": "utf-8"},
                start_new_session=True,
            )

    @property
    def stdout(self):
        return self._out.read_text(encoding="utf-8")

    @property
    def stderr(self):
        return self._err.read_text(encoding="utf-8")

    def wait_for_line(self, start):
        """Return the rest of the first whole line of standard output that starts like this."""

        def found():
            running = self.process.poll() is None
            lines = [line for line in self.stdout.split("\n")[:-1] if line.startswith(start)]
            assert lines or running, f"it ended without {start!r}:\n{self.stderr}"
            return lines

        return wait_until(found, repr(start))[0].removeprefix(start).strip()

    @property
    def endpoint(self):
        return self.wait_for_line("listening on ")

    def send_signal(self, number):
        self.process.send_signal(number)

    def wait(self, timeout=TIMEOUT):
        """Return the exit status."""
        return self.process.wait(timeout)

    def succeed(self, timeout=TIMEOUT):
        assert self.wait(timeout) == 0, self.stdout + self.stderr
        return self

    def close(self):
        if self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for child in psutil.Process(self.process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.send_signal(signal.SIGKILL)
            self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self.process.stdin.close()
        self._folder.cleanup()


def write_scenario(path, scenario):
    path.write_text(tomli_w.dumps(scenario), encoding="utf-8")
    return path


def read_samples(folder):
    """Return the columns of a run's samples.csv as arrays, with NaN for an empty cell."""
    with (folder / "samples.csv").open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    return dict(zip(names, table.reshape(-1, len(names)).T, strict=True))


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def read_log(folder, process="server"):
    """Return the entries of a log, also while it is being written."""
    path = folder / "logs" / f"{process}.jsonl"
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def wait_for_event(folder, kind, subject=None):
    """Return the first event of this kind in the server's log."""

    def found():
        entries = (entry for entry in read_log(folder) if entry.get("kind") == kind)
        return next((entry for entry in entries if subject in (None, entry["subject"])), None)

    return wait_until(found, f"the event {kind}")


def assert_same_samples(first, second):
    """Both are mappings of columns: from ``read_samples``, or a Result."""
    assert list(first) == list(second)
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


ANY_PORT = "opc.tcp://127.0.0.1:0"


def started_processes(folder):
    """Return the launcher's children by controller name, and the server as None."""
    started = [entry for entry in read_log(folder, "launcher") if "pid" in entry]
    return {entry["controller"]: psutil.Process(entry["pid"]) for entry in started}


def wait_until_gone(processes):
    def gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(gone, processes)), "every process to end")


def require(available, what):
    """Skip a test that lacks an outside program, unless this is CI, which installs them all."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def count_events(folder, kind):
    return sum(entry.get("kind") == kind for entry in read_log(folder))


@contextmanager
def reserved_endpoint():
    """Yield an endpoint that nothing listens at, and whose port no other test will be given."""
    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        yield f"opc.tcp://127.0.0.1:{reserved.getsockname()[1]}"
