"""Fails any unit test that starts a process, uses the network or opens a terminal."""

import os
import sys
import threading

import matplotlib.font_manager  # noqa: F401  (its first import on a computer runs fc-list)
import pytest

# A socket counts once it is bound or connected: every event loop makes a private pair of them.
FORBIDDEN_EVENTS = {
    "os.exec",
    "os.fork",
    "os.forkpty",
    "os.openpty",
    "os.posix_spawn",
    "os.spawn",
    "os.system",
    "socket.bind",
    "socket.connect",
    "socket.sendto",
    "subprocess.Popen",
}
TERMINALS = ("/dev/ptmx", "/dev/pts/", "/dev/tty")


class IsolationGuard:
    """Stops forbidden calls while it is entered, and fails the test even if that was caught."""

    def __init__(self):
        self.active = False
        self.calls = []
        self.older_threads = set()

    def audit(self, event, arguments):
        if not self.active:
            return
        opens_terminal = event == "open" and str(arguments[0]).startswith(TERMINALS)
        forbidden = opens_terminal or event in FORBIDDEN_EVENTS
        if forbidden and threading.current_thread() not in self.older_threads:
            self.calls.append(event)
            pytest.fail(f"{event} in a unit test: move it to tests/system")

    def __enter__(self):
        self.calls = []
        # A system test that ran earlier in this process may have left a thread behind.
        self.older_threads = set(threading.enumerate()) - {threading.current_thread()}
        self.active = True

    def __exit__(self, kind, *_):
        self.active = False
        if self.calls and kind is None:
            pytest.fail(f"{self.calls[0]} in a unit test: move it to tests/system")


GUARD = IsolationGuard()
sys.addaudithook(GUARD.audit)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with GUARD:
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with GUARD, pytest.MonkeyPatch.context() as patch:
        # Python raises no audit event of its own for a new pseudo-terminal.
        patch.setattr(os, "openpty", lambda: sys.audit("os.openpty"), raising=False)
        return (yield)
