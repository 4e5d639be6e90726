"""A child's tie to its launcher: JSON lines over its standard input and output.

The operating system closes the launcher's end however the launcher dies, on Windows too. So the
end of the input is the one signal that both asks a child to stop and tells it that it is alone.
"""

import ctypes
import json
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from plantloop.core.logs import LineWriter, lines_to

_PR_SET_PDEATHSIG = 1


class ParentPipe:
    """Takes the standard streams for itself: a ``print`` in the user's code goes to stderr."""

    def __init__(self) -> None:
        self._input = os.fdopen(os.dup(0), encoding="utf-8")
        self._output = LineWriter(lines_to(os.fdopen(os.dup(1), "w", encoding="utf-8")))
        with open(os.devnull) as nothing:  # noqa: PTH123 - a device, not a path
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)

    def send(self, **message: Any) -> None:
        self._output(json.dumps(message))

    def listen(self, on_message: Callable[[Any], None], on_end: Callable[[], None]) -> None:
        """Hand over each message from the launcher, and then its end, from a thread."""

        def read() -> None:
            for line in self._input:
                on_message(json.loads(line))
            on_end()

        threading.Thread(target=read, daemon=True).start()

    def close(self) -> None:
        self._output.close()


def signal_on_launcher_death(name: str) -> None:
    """On Linux, have the kernel send this signal too: it reaches a process that is frozen."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.Signals[name]), 0, 0, 0)
