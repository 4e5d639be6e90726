import os
import sys
import time
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from serial.urlhandler import protocol_socket

from plantloop.cli.new import write_starter

from support.commands import CommandProcess

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# As in the launcher's children, so that numbers can be compared to the last bit.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# The tests start hundreds of processes, and each would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture
def plantloop(tmp_path):
    """Start a command in the test's folder. Whatever still runs at the end is killed."""
    started = []

    def start(*arguments):
        started.append(CommandProcess(*arguments, cwd=tmp_path))
        return started[-1]

    yield start
    for command in started:
        command.close()


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The starter, in the working folder. What is imported from there is forgotten afterwards."""
    write_starter(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def _close_sockets_at_once(monkeypatch):
    """pyserial sleeps for 0.3 s after closing a socket, which adds up over these tests."""
    quick = SimpleNamespace(sleep=lambda seconds: None, time=time.time)
    monkeypatch.setattr(protocol_socket, "time", quick)
