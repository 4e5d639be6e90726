"""One child process, as the launcher sees it."""

import json
import os
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from plantloop.runtime.spawning import ONE_THREAD, spawn


class ChildProcess:
    """Starts a child, and passes on from threads what it says and when it ends.

    Args:
        arguments: As ``module`` takes them.
        on_message: Gets each message, and last ``{"exit": status}``.
        on_output: Gets each line that the child prints.
        module: What the child runs.
    """

    def __init__(
        self,
        arguments: list[str],
        on_message: Callable[[dict[str, Any]], None],
        on_output: Callable[[str], None],
        module: str = "plantloop.runtime.child_main",
    ) -> None:
        environment = {**ONE_THREAD, **os.environ, "PYTHONIOENCODING": "utf-8"}
        self._process = spawn(
            module,
            arguments,
            environment,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
        )
        self.pid = self._process.pid
        self._printer = threading.Thread(target=self._relay_output, args=[on_output], daemon=True)
        self._printer.start()
        threading.Thread(target=self._relay_messages, args=[on_message], daemon=True).start()

    def send(self, **message: Any) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # it has ended, or has been told to
            self._process.stdin.write(json.dumps(message) + "\n")
            self._process.stdin.flush()

    def ask_to_stop(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.close()

    def end(self, grace_seconds: float = 0) -> None:
        """See the child gone, killing it unless it ends by itself in time."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_seconds)
        self._process.kill()
        self._process.wait()
        self.ask_to_stop()
        self._printer.join(1)

    def _relay_messages(self, on_message: Callable[[dict[str, Any]], None]) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # a line cut short by a kill
                    on_message(json.loads(line))
        on_message({"exit": self._process.wait()})

    def _relay_output(self, on_output: Callable[[str], None]) -> None:
        assert self._process.stderr is not None
        with self._process.stderr as lines:
            for line in lines:
                on_output(line.rstrip("\n"))
