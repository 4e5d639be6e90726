"""A child's link to its parent: messages over its standard input and output.

The operating system closes the parent's end however the parent dies, on Windows too. So the end
of the input tells a child to stop, whether the parent asks for that or has died.
"""

import ctypes
import json
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

from plantloop.core.logs import LineWriter

Message = dict[str, Any]

_PR_SET_PDEATHSIG = 1


class ParentPipe:
    """The child's end of the link. It takes over the standard streams: ``print`` goes to stderr.

    JSON messages are queued, so that a stalled parent cannot hold up a server. Pickled ones are
    written at once, as a worker's next task may never let another thread run.
    """

    def __init__(self, pickled: bool = False) -> None:
        self._pickled = pickled
        self._input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        self._queue = LineWriter(lambda line: _write(self._output, f"{line}\n".encode()))
        with open(os.devnull) as nothing:  # noqa: PTH123 - a device, not a path
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)

    def send(self, **message: Any) -> None:
        """Send a message to the parent."""
        if self._pickled:
            write_message(self._output, message, True)
        else:
            self._queue(json.dumps(message))

    def listen(self, on_message: Callable[[Message], None], on_end: Callable[[], None]) -> None:
        """Call ``on_message`` for each message from the parent, then ``on_end``, in a thread."""

        def read() -> None:
            try:
                for message in read_messages(self._input, self._pickled):
                    on_message(message)
            finally:
                on_end()

        threading.Thread(target=read, daemon=True).start()

    def close(self) -> None:
        """Write the messages that are still queued."""
        self._queue.close()


def write_message(stream: IO[bytes], message: Message, pickled: bool) -> None:
    """Write a message as a pickle or a line of JSON, unless the pipe is closed."""
    _write(stream, pickle.dumps(message) if pickled else f"{json.dumps(message)}\n".encode())


def _write(stream: IO[bytes], data: bytes) -> None:
    with suppress(OSError, ValueError):
        stream.write(data)
        stream.flush()


def read_messages(stream: IO[bytes], pickled: bool) -> Iterator[Message]:
    """Yield the messages on a pipe until it closes, leaving out any that a kill cut short."""
    if pickled:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(stream)
    else:
        for line in stream:
            with suppress(ValueError):
                yield json.loads(line)


def signal_on_launcher_death(name: str) -> None:
    """On Linux, ask for this signal when the parent dies. It reaches a frozen child too."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.Signals[name]), 0, 0, 0)
