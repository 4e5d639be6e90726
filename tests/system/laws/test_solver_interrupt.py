"""Ctrl-C interrupts a running QP solver."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from support.commands import TIMEOUT, wait_until

ENDLESS = """
import signal
import numpy as np
from plantloop.controllers.solvers.qp import QuadraticProgram

signal.signal(signal.SIGINT, signal.default_int_handler)
rows = np.random.default_rng(0).normal(size=(60, 30))
program = QuadraticProgram(np.eye(30), rows, tolerance=1e-300, iterations=10**9)
print(flush=True)
program.solve(np.full(30, 100.0), -np.ones(60), np.ones(60))
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT to a process")
def test_ctrl_c_during_a_solve_reaches_the_program():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], text=True, **pipes) as child:
        try:
            child.stdout.readline()
            times = psutil.Process(child.pid).cpu_times
            before = times().user
            wait_until(lambda: times().user > before + 0.1, "the solve to be under way")
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=TIMEOUT)[1]
        finally:
            child.kill()
