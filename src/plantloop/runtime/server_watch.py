"""The second line of defence: ends a server that hangs, and does what a dead one could not.

It has a thread of its own, so that neither the terminal nor a signal can hold it up.
"""

import math
import threading
import time
from collections.abc import Callable

from plantloop.core.errors import InputError
from plantloop.core.hardware import DriverEvent, OutputStatus
from plantloop.core.logs import LEVELS, Log
from plantloop.plant_server.engine.outputs import warning_for
from plantloop.plant_server.engine.records import Level, RunOutcome
from plantloop.plant_server.hardware_manager import HardwareState
from plantloop.record import late_entries
from plantloop.record.folder import RunFolder
from plantloop.runtime import failure_times as times
from plantloop.runtime.child_process import ChildProcess, describe_exit
from plantloop.runtime.notices.notifier import Notifier
from plantloop.runtime.parent_pipe import Message
from plantloop.runtime.safe_values import SafeValueReport, SafeValueWriter
from plantloop.scenario.loading import Scenario


class HeartbeatMonitor:
    """The server's state as its messages give it, and the rule for when it counts as hung.

    Attributes:
        hardware: The state of the server's hardware.
        heard_at: The server's ``time.time`` at its last heartbeat.
        is_listening: Whether it has started.
        has_ended: Whether it has reported an outcome, or refused to start.
    """

    def __init__(self, may_start_on_hardware: bool) -> None:
        self.hardware: HardwareState = "closed"
        self.heard_at = -math.inf
        self.has_ended = False
        self._may_start_on_hardware = may_start_on_hardware
        self.is_listening = False
        self._messages = 0
        self._messages_seen = 0
        self._silence = 0.0

    @property
    def timeout(self) -> float:
        """The seconds of silence that are allowed now. A model may take as long as it likes."""
        is_in_use = self.hardware != "closed"
        if self.is_listening:
            return times.SERVER_TIMEOUT if is_in_use else math.inf
        is_watched = is_in_use or (self._may_start_on_hardware and not self.has_ended)
        return times.SERVER_START_TIMEOUT if is_watched else math.inf

    def take(self, message: Message) -> None:
        """Take a message from the server. Each is a sign of life."""
        self._messages += 1
        match message:
            case {"hardware": state, "at": at}:
                self.hardware = state
                self.heard_at = at
            case {"listening": _}:
                self.is_listening = True
            case {"outcome": _} | {"refused": _}:
                self.has_ended = True

    def is_overdue_after(self, seconds: float) -> bool:
        """Count the time since the last call, and return whether the silence is too long.

        A long gap counts as a short one: the computer was suspended, or the supervisor itself
        stood still, and the server's messages are yet to be read.
        """
        self._silence += min(seconds, 2 * times.HEARTBEAT_SECONDS)
        if (messages := self._messages) != self._messages_seen:
            self._messages_seen = messages
            self._silence = 0.0
        return self._silence >= self.timeout


class ServerWatch:
    """Passes a server's messages on, but its exit only once the hardware has been seen to.

    Args:
        show: Puts a line on the terminal, without waiting for it.
        forward: Gets the server's messages.

    Attributes:
        stop_asked: Whether the server has been asked to stop.
        hung: Whether it was killed for its silence.
        outcome: The run's outcome, if the server ended without reporting one.
    """

    def __init__(
        self,
        scenario: Scenario,
        folder: RunFolder,
        log: Log,
        notifier: Notifier,
        show: Callable[[str], None],
        forward: Callable[[Message], None],
    ) -> None:
        self.stop_asked = self.hung = False
        self.outcome: RunOutcome | None = None
        self._scenario = scenario
        self._folder = folder
        self._log = log
        self._notifier = notifier
        self._show = show
        self._forward = forward
        use = scenario.hardware
        self._is_real = use.is_usable and use.is_real
        is_needed_at_start = scenario.plan.source != "model" or folder.record.exists()
        self._monitor = HeartbeatMonitor(self._is_real and is_needed_at_start)
        self._events: list[DriverEvent] = []
        self._pipe_closed = threading.Event()
        self._thread: threading.Thread | None = None

    def take(self, message: Message) -> None:
        """Take a message from the server's pipe."""
        if "exit" in message:
            self._pipe_closed.set()
        else:
            self._monitor.take(message)
            self._forward(message)

    def start(self, server: ChildProcess) -> None:
        """Begin to watch."""
        self._thread = threading.Thread(target=self._run, args=[server], daemon=True)
        self._thread.start()

    def join(self) -> None:
        """Wait until all is done. The server must have ended."""
        if self._thread is not None:
            self._thread.join()

    def _run(self, server: ChildProcess) -> None:
        try:
            writer = SafeValueWriter(self._scenario, self._show) if self._is_real else None
            self._wait_for_end(server)
            if not self._monitor.has_ended:
                # Whatever the server has forked would keep the port open.
                server.kill_group(times.DETECTION_SECONDS / 2)
                self._pipe_closed.wait(times.HEARTBEAT_SECONDS)
            if not self._monitor.has_ended:
                self.outcome = self._take_over(server, writer)
        finally:
            self._forward({"exit": server.wait()})

    def _wait_for_end(self, server: ChildProcess) -> None:
        looked_at = time.monotonic()
        while not self._pipe_closed.wait(times.HEARTBEAT_SECONDS):
            if not server.is_running:
                self._pipe_closed.wait(times.HEARTBEAT_SECONDS)
                return
            before = looked_at
            looked_at = time.monotonic()
            if self._monitor.is_overdue_after(looked_at - before):
                self.hung = True
                return

    def _take_over(self, server: ChildProcess, writer: SafeValueWriter | None) -> RunOutcome:
        folder = self._folder
        is_in_use = self._monitor.hardware != "closed"
        # Messages are dropped if the supervisor stands still for long. The record then tells
        # what became of the run, and it also tells what an earlier server has left on.
        is_stale = abs(time.time() - self._monitor.heard_at) > times.SERVER_START_TIMEOUT
        may_have_ended = self._monitor.is_listening and (is_stale or not is_in_use)
        if may_have_ended and (stored := late_entries.stored_outcome(folder)) is not None:
            return stored
        is_in_use = is_in_use or late_entries.shows_hardware_in_use(folder)
        reasons = [self._cause(server)]
        self._report("error", "server_failed", "", reasons[0])
        if is_in_use and writer is not None:
            report = self._make_safe(writer)
            told = self._events[-1].message
            reasons = [told, *reasons] if report.problems else [*reasons, told]
        elif is_in_use:
            reasons.append("the virtual rig ended with it")
        elif writer is not None:
            reasons.append("it did not have the hardware open, so that was left alone")
        is_failure = is_in_use or not self.stop_asked
        outcome = RunOutcome("failed" if is_failure else "interrupted", "; ".join(reasons))
        self._finish(outcome)
        return outcome

    def _cause(self, server: ChildProcess) -> str:
        if self.hung or server.status is None:
            return f"the plant server was silent for {self._monitor.timeout:g} s, and was killed"
        if server.was_killed:
            return "the plant server had to be killed"
        return f"the plant server ended unexpectedly, with {describe_exit(server.status)}"

    def _make_safe(self, writer: SafeValueWriter) -> SafeValueReport:
        use = self._scenario.hardware
        self._show(f"the supervisor is writing the safe values to {use.description}")
        owned_at = self._monitor.heard_at if self._monitor.hardware == "open" else -math.inf
        for count, report in enumerate(writer.attempts(owned_at)):
            told = "; ".join(report.lines)
            if report.problems and count == 0:
                doubt = warning_for(OutputStatus("unconfirmed", told))
                message = f"{doubt}; the supervisor tries again for {times.RETRY_TIMEOUT:g} s"
                self._report("error", "unconfirmed", use.source, message)
        if report.problems:
            doubt = warning_for(OutputStatus("unconfirmed", told))
            self._report("error", "unconfirmed", use.source, doubt)
        else:
            message = f"the supervisor wrote the safe values: {told or 'there is no output'}"
            self._report("warning", "left_safe", use.source, message)
        return report

    def _finish(self, outcome: RunOutcome) -> None:
        message = f"the run ended as {outcome.status}: {outcome.reason}"
        self._report("info", "finished", "", message)
        self._notifier.end(outcome)
        try:
            late_entries.add_to_record(self._folder, self._events, outcome)
        except (InputError, OSError) as error:
            self._report("warning", "record_failed", "", f"the record has none of this: {error}")
        for event in self._notifier.wait(self._log):
            self._show(event.message)

    def _report(self, level: Level, kind: str, subject: str, message: str) -> None:
        self._events.append(DriverEvent(level, kind, subject, message))
        self._notifier.take(level, kind, subject, message)
        self._log.log(LEVELS[level], message, kind=kind, subject=subject)
        if level != "info":
            self._show(f"{time.strftime('%H:%M:%S')} [{level}] {message}")
