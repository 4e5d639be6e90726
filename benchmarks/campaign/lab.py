"""One run of plantloop on the mock rig, in a terminal of its own."""

import fcntl
import math
import multiprocessing
import os
import re
import resource
import select
import shutil
import signal
import sqlite3
import sys
import termios
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

import psutil
import tomli_w
from asyncua import ua
from asyncua.sync import Client, ThreadLoop

from campaign.bath import Bath
from campaign.modbus_rig import ModbusRig
from campaign.plc import Plc
from campaign.setups import Setup
from plantloop.cli.main import main

# A fork spares each command its imports, which are a third of a case's processor time.
# The processes that `run` starts are not affected.
FORK = multiprocessing.get_context("fork")


class CaseFailedError(Exception):
    """The product did not do what it should."""


def wait_for(condition: Callable[[], object], seconds: float, failure: str):
    """Return the condition's first true value, or raise CaseFailedError."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise CaseFailedError(failure)
        time.sleep(0.05)
    return value


def _command(words: Sequence[str], folder: Path, output: int) -> None:
    os.chdir(folder)
    os.setsid()
    if os.isatty(output):
        fcntl.ioctl(output, termios.TIOCSCTTY, 0)
    for stream in (0, 1, 2):
        os.dup2(output, stream)
    os.closerange(3, 256)
    sys.stdout, sys.stderr = (os.fdopen(stream, "w", closefd=False) for stream in (1, 2))
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # also if the campaign runs under nohup
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    sys.argv = ["plantloop", *words]
    main()


class Lab:
    """A bath, its rig, and the run that controls it.

    Attributes:
        printed: What the run has written to its terminal.
        client_writes: Whether the client, if the set-up has one, goes on writing the heater.
    """

    def __init__(self, setup: Setup, seed: int, folder: Path) -> None:
        self.setup = setup
        self.folder = folder
        self.bath = Bath(seed)
        if setup.source == "rig":
            options = (setup.baudrate, setup.counts, setup.sends_float, setup.reads_feed)
            self.rig = ModbusRig(self.bath, *options)
        else:
            self.rig = Plc(self.bath, setup.plc_watchdog)
        self.printed = ""
        self.client_writes = True
        self._screen, self.terminal = os.openpty()
        self._is_on_screen = True
        self._processes: set[psutil.Process] = set()
        self._run = None
        shutil.copy(Path(__file__).with_name("user_code.py"), folder)
        (folder / "bath.toml").write_text(tomli_w.dumps(setup.scenario(self.rig.port)))

    def stated_times(self) -> dict[str, float]:
        """Return the seconds that ``check`` prints for each failure; infinity for never."""
        path = self.folder / "check.txt"
        with path.open("w") as file:
            check = self._start(["check", "bath.toml"], file.fileno())
        check.join()
        if check.exitcode != 0:
            raise CaseFailedError(f"check failed: {path.read_text()}")
        rows = re.findall(r"^  (\S.*?)  +([\d.]+|never|unknown) ", path.read_text(), re.MULTILINE)
        # Where it is up to the PLC, the heartbeat must stop within a sample.
        words = {"never": math.inf, "unknown": 4 * self.setup.sample_time}
        return {failure: words.get(text) or float(text) for failure, text in rows}

    def start(self, overrides: Sequence[str]) -> None:
        """Start the run, and return once it has switched the heater on."""
        words = ["run", "bath.toml", "--out", "out", *(f"--set={each}" for each in overrides)]
        self._run = self._start(words, self.terminal)
        self._processes.add(psutil.Process(self._run.pid))
        self.rig.start()
        threading.Thread(target=self._read_screen, daemon=True).start()
        if self.setup.law == "client":
            url = wait_for(lambda: re.search(r"opc.tcp://[\d.:]+\r", self.printed), 90, "no server")
            threading.Thread(target=self._write_heater, args=[url[0].strip()], daemon=True).start()
        wait_for(
            lambda: self.bath.power or not self._run.is_alive(), 90, "the heater never came on"
        )

    def processes(self) -> list[psutil.Process]:
        """Return the run's processes, those that have lost their parent included."""
        for process in list(self._processes):
            with suppress(psutil.NoSuchProcess):
                self._processes.update(process.children(recursive=True))
        return [process for process in self._processes if process.is_running()]

    def close_terminal(self) -> None:
        """Hang up, as when the terminal's window is closed."""
        self._is_on_screen = False

    def events(self) -> list[tuple[str, str]]:
        """Return the kind and message of the record's warnings and errors."""
        query = "SELECT kind, message FROM events WHERE level IN ('warning', 'error')"
        address = f"{(self.folder / 'out' / 'run.sqlite').as_uri()}?mode=ro"
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as record:
            return record.execute(query).fetchall()
        return []

    def last_lines(self) -> list[str]:
        """Return the end of what the run has printed, without its progress bar."""
        lines = re.sub(r"\x1b\[[\d;?]*\w", "", self.printed).splitlines()
        return [line[:300] for line in lines if line and "━" not in line][-20:]

    def interrupt(self) -> int:
        """Press Ctrl-C, and return the run's exit status."""
        os.write(self._screen, b"\x03")
        wait_for(lambda: not self._run.is_alive(), 120, "the run did not end on Ctrl-C")
        return self._run.exitcode

    def send_signal(self, number: int, role: str | None = None) -> float:
        """Signal one of the run's processes, or all. Return the time, once they are found."""
        processes = self.processes() if role is None else [self._process(role)]
        start = time.monotonic()
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        return start

    def close(self) -> None:
        """Kill whatever is left of the run."""
        self.send_signal(signal.SIGSTOP)  # so that none starts another meanwhile
        self.send_signal(signal.SIGKILL)
        if self._run is not None:
            wait_for(lambda: not self._run.is_alive(), 60, "the run could not be killed")

    def _process(self, role: str) -> psutil.Process:
        supervisor = psutil.Process(self._run.pid)
        if role == "supervisor":
            return supervisor
        return next(child for child in supervisor.children() if role in child.cmdline())

    def _start(self, words: Sequence[str], output: int):
        process = FORK.Process(target=_command, args=(words, self.folder, output))
        process.start()
        return process

    def _read_screen(self) -> None:
        while self._is_on_screen:
            if select.select([self._screen], [], [], 0.05)[0]:
                self.printed += os.read(self._screen, 65536).decode(errors="replace")
        os.close(self._screen)

    def _write_heater(self, url: str) -> None:
        loop = ThreadLoop()
        loop.daemon = True
        loop.start()
        client = Client(url, tloop=loop)
        client.aio_obj.session_timeout = 60_000
        client.connect()
        while self.client_writes:
            with suppress(ua.UaStatusCodeError):  # until the clock runs
                client.get_node("ns=2;s=Plant.Actuators.heater").write_value(400.0)
            time.sleep(0.5)
