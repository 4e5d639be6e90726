"""A module of plantloop run as a child process, in the same way on every system."""

import io
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any, cast

from plantloop.runtime.parent_pipe import Message, read_messages, write_message

# Dozens of small processes would each start a thread per core, and gain nothing from them.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class ChildProcess:
    """The parent's handle on a child. Threads pass on the child's messages and output.

    Args:
        arguments: The command-line arguments of ``module``.
        on_message: Gets each message, and last ``{"exit": status}``.
        on_output: Gets each line that the child prints. With None, it prints to our stderr.
        module: The module that the child runs.
        environment: Variables that replace this process's own.
        pickled: Whether messages are pickles, not JSON. The child's ParentPipe must agree.

    Attributes:
        was_killed: Whether ``end`` had to kill it.
    """

    def __init__(
        self,
        arguments: list[str],
        on_message: Callable[[Message], None],
        on_output: Callable[[str], None] | None,
        module: str = "plantloop.runtime.child_main",
        environment: Mapping[str, str] | None = None,
        pickled: bool = False,
    ) -> None:
        environment = {**ONE_THREAD, **os.environ, **(environment or {})}
        self._printer: threading.Thread | None = None
        if on_output is None:
            self._process = spawn(module, arguments, environment)
        else:
            environment["PYTHONIOENCODING"] = "utf-8"
            self._process = spawn(module, arguments, environment, stderr=subprocess.PIPE)
            self._printer = threading.Thread(target=self._print, args=[on_output], daemon=True)
            self._printer.start()
        self.pid = self._process.pid
        self.was_killed = False
        self._input = cast(IO[bytes], self._process.stdin)
        self._pickled = pickled
        threading.Thread(target=self._receive, args=[on_message], daemon=True).start()

    @property
    def is_running(self) -> bool:
        """Whether the child has not exited yet."""
        return self._process.poll() is None

    @property
    def status(self) -> int | None:
        """The child's exit status, or None while it runs."""
        return self._process.poll()

    def wait(self) -> int:
        """Wait for the child to exit, and return its status."""
        return self._process.wait()

    def kill_group(self, timeout: float) -> None:
        """Kill the child and what it has forked, and wait ``timeout`` seconds for its end."""
        self._process.kill()
        if sys.platform != "win32":
            with suppress(OSError):
                os.killpg(self.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout)

    def send(self, **message: Any) -> None:
        """Send a message, unless the child has ended or has been asked to."""
        write_message(self._input, message, self._pickled)

    def ask_to_stop(self) -> None:
        """Close the child's input, which tells it to stop."""
        with suppress(OSError):
            self._input.close()

    def end(self, timeout: float = 0) -> None:
        """Wait ``timeout`` seconds for the child to exit, and then kill it."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout)
        self.was_killed |= self.is_running
        self._process.kill()
        self._process.wait()
        self.ask_to_stop()
        if self._printer is not None:
            self._printer.join(1)

    def _receive(self, on_message: Callable[[Message], None]) -> None:
        try:
            with cast(IO[bytes], self._process.stdout) as stream:
                for message in read_messages(stream, self._pickled):
                    on_message(message)
        finally:
            self.ask_to_stop()
            on_message({"exit": self._process.wait()})

    def _print(self, on_output: Callable[[str], None]) -> None:
        with io.TextIOWrapper(cast(IO[bytes], self._process.stderr), "utf-8", "replace") as lines:
            for line in lines:
                on_output(line.rstrip("\n"))


def spawn(
    module: str, arguments: Sequence[str], environment: Mapping[str, str], **options: Any
) -> "subprocess.Popen[Any]":
    """Start a process with pipes for its input and output. ``options`` are Popen's.

    It has its own process group, so Ctrl-C reaches only the parent, which stops it in order.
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


def describe_exit(status: int) -> str:
    """Return an exit status as the words that follow "ended with"."""
    return f"signal {-status}" if status < 0 else f"status {status}"
