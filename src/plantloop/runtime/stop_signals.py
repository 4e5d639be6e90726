"""The signals that stop a process, and the exit statuses."""

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from plantloop.plant_server.engine.records import Status

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
EXIT_STATUS: dict[Status, int] = {
    "completed": 0,
    "tripped": EXIT_FAILED,
    "failed": EXIT_FAILED,
    "interrupted": EXIT_INTERRUPTED,
}

# Windows delivers Ctrl-C only between waits.
POLL_SECONDS = 0.25

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
# These end or suspend a process too, unless they are caught. The signals of a processor fault are
# not among them: a handler in Python would return to the fault, and never get to run.
_OTHER_SIGNALS = (
    "SIGQUIT", "SIGTSTP", "SIGTTIN", "SIGTTOU", "SIGABRT", "SIGALRM", "SIGIO", "SIGPROF", "SIGPWR",
    "SIGSTKFLT", "SIGSYS", "SIGTRAP", "SIGUSR1", "SIGUSR2", "SIGVTALRM", "SIGXCPU",
)  # fmt: skip


@contextmanager
def on_stop_signals(action: Callable[[str], None], has_hardware: bool = False) -> Iterator[None]:
    """Call ``action`` with the signal's name on Ctrl-C, termination, or a closed terminal.

    With hardware, do so for every signal that would end or suspend the process with a heater on.
    """

    def handle(number: int, _: object) -> None:
        if number in others:
            # Or a write to the terminal from the background would raise its signal for ever.
            signal.signal(number, signal.SIG_IGN)
        action(next((each.name for each in signal.Signals if each == number), f"signal {number}"))

    usual = _numbers(_STOP_SIGNALS)
    # Under nohup, the user has asked for the run to outlive the terminal.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        usual.remove(signal.SIGHUP)
    others = _unclaimed_signals() if has_hardware else []
    previous = {number: signal.signal(number, handle) for number in (*usual, *others)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if number != signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, handler)


def ignore_ctrl_c() -> None:
    """Ignore Ctrl-C for the rest of the process, so that it cannot change the exit status."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def interrupt(signal_name: str) -> None:
    """Treat any stop signal as Ctrl-C."""
    raise KeyboardInterrupt(signal_name)


def _numbers(names: Iterable[str]) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def _unclaimed_signals() -> list[int]:
    """Return the other fatal signals, except those that the user's own code handles."""
    numbers = _numbers(_OTHER_SIGNALS)
    if real_time := _numbers(("SIGRTMIN", "SIGRTMAX")):
        numbers += range(real_time[0], real_time[1] + 1)
    return [each for each in numbers if signal.getsignal(each) in (signal.SIG_DFL, signal.SIG_IGN)]
