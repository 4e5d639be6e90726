"""Starts a module of plantloop as a process of its own, alike on every system."""

import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import Any

# Dozens of small processes would each start a thread per core, and gain nothing from them.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def spawn(
    module: str, arguments: Sequence[str], environment: Mapping[str, str], **options: Any
) -> "subprocess.Popen[Any]":
    """Start a process with pipes for its input and output. ``options`` are Popen's.

    It has a group of its own, so that Ctrl-C reaches only the command, which stops things in order.
    """
    python = sys.executable
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        if "stderr" in options:
            # Closing a console kills whatever shares it, with no time for a server's safe values.
            options["creationflags"] |= subprocess.CREATE_NO_WINDOW
        # A virtual environment's python.exe only starts the real one, so a soak would freeze and
        # measure the wrong process. multiprocessing gets round it in this way too.
        python = getattr(sys, "_base_executable", python)
        if python != sys.executable:
            environment = {**environment, "__PYVENV_LAUNCHER__": sys.executable}
    else:
        options["start_new_session"] = True
    # -P keeps the working folder, and whatever modules lie in it, off the import path.
    command = [python, "-P", "-u", "-m", module, *arguments]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, **options
    )


def ending(status: int) -> str:
    """Say how a process ended, to follow "ended with"."""
    return f"signal {-status}" if status < 0 else f"status {status}"
