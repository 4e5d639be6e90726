"""How a process learns that it must stop, and what its exit status then is."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from plantloop.plant_server.engine.journal import Status

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
EXIT_STATUS: dict[Status, int] = {
    "completed": 0,
    "tripped": EXIT_FAILED,
    "failed": EXIT_FAILED,
    "interrupted": EXIT_INTERRUPTED,
}


@contextmanager
def on_stop_signals(action: Callable[[str], None]) -> Iterator[None]:
    """Call ``action`` with the signal's name on Ctrl-C, termination, or a closed terminal."""
    previous = {}
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        # Under nohup, the user has asked for the run to outlive the terminal.
        if number is None or (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
            continue
        previous[number] = signal.signal(number, lambda got, _: action(signal.Signals(got).name))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def interrupt(signal_name: str) -> None:
    """Treat any stop signal as Ctrl-C."""
    raise KeyboardInterrupt(signal_name)
