"""Sends a run's notices from a thread, and reports those that fail as the run's events."""

import math
import threading
import time
from collections import deque
from contextlib import suppress

from plantloop.core.errors import InputError
from plantloop.core.hardware import DriverEvent
from plantloop.core.logs import LEVELS, Log
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.records import Level, RunEvent, RunOutcome
from plantloop.record import late_entries
from plantloop.record.folder import RunFolder
from plantloop.runtime.notices.backlog import NoticeBacklog
from plantloop.runtime.notices.delivery import delivery_problem
from plantloop.runtime.notices.notice import END, Notice
from plantloop.runtime.stop_signals import POLL_SECONDS
from plantloop.scenario.notify import NotifyTable

# At the level "error", which leaves out low alarms. A lost controller is told of only if no
# standby has replaced it.
_EVENT_KINDS = ("trip", "alarm", "unconfirmed", "server_failed", "record_failed")


class Notifier:
    """The notices of one run. Only ``wait`` waits, and without a table nothing is sent.

    Raises:
        InputError: The table's file cannot be read.
    """

    def __init__(self, table: NotifyTable | None, name: str, folder: RunFolder) -> None:
        self._target = None if table is None else table.target()
        self._timeout = 0.0 if table is None else table.timeout
        self._name = name
        self._folder = folder
        self._backlog = NoticeBacklog(self._timeout)
        self._changed = threading.Condition()
        self._events: deque[DriverEvent] = deque()
        self._engine: Engine | None = None
        self._lost_owners: str | None = None
        self._thread: threading.Thread | None = None

    def follow(self, engine: Engine) -> None:
        """Listen to an engine, and record failed notices. Call it often, on the engine's thread."""
        if self._target is None:
            return
        process = engine.process
        if self._engine is None:
            self._engine = engine
            process.event_listeners.append(self._take_event)
            for event in process.recent_events:
                self._take_event(event)
        if engine.outcome is not None:
            return
        lost_owners = engine.ownership.lost_owners
        if lost_owners not in (None, self._lost_owners):
            self._add(Notice(time.time(), "error", "lost", "", str(lost_owners), self._position))
        self._lost_owners = lost_owners
        while self._events:
            process.log_event(*self._events.popleft())

    def take(self, level: Level, kind: str, subject: str, message: str) -> None:
        """Send a notice of an event, if it is one of those that somebody must be told of."""
        if level == "error" and kind in _EVENT_KINDS:
            self._add(Notice(time.time(), level, kind, subject, message, self._position))

    def end(self, outcome: RunOutcome) -> None:
        """Send the notice of the run's end."""
        level: Level = "error" if outcome.status in ("failed", "tripped") else "info"
        message = ": ".join(filter(None, (f"the run ended as {outcome.status}", outcome.reason)))
        self._add(Notice(time.time(), level, END, "", message, self._position, outcome.status))

    def wait(self, log: Log) -> list[DriverEvent]:
        """After ``end``, wait a bounded time or until Ctrl-C. Log, record and return failures.

        The record must have been closed.
        """
        if self._thread is None:
            return []
        with suppress(KeyboardInterrupt):
            while self._thread.is_alive() and time.monotonic() < self._backlog.deadline:
                self._thread.join(POLL_SECONDS)
        with self._changed:
            events = list(self._events)
            if count := len(self._backlog):
                message = f"{count} notice(s) were never delivered, that of the run's end included"
                events.append(DriverEvent("warning", "notice_failed", END, message))
        for event in events:
            log.log(LEVELS[event.level], event.message, kind=event.kind, subject=event.subject)
        if events:
            with suppress(InputError, OSError):  # the log has them, and the outcome stands
                late_entries.add_to_record(self._folder, events)
        return events

    @property
    def _position(self) -> tuple[int, int, float] | None:
        process = self._engine and self._engine.process
        return (process.batch, process.sample, process.time) if process else None

    def _take_event(self, event: RunEvent) -> None:
        self.take(event.level, event.kind, event.subject, event.message)

    def _add(self, notice: Notice) -> None:
        if self._target is None:
            return
        with self._changed:
            if notice.kind == END:
                self._backlog.end(notice, time.monotonic())
            else:
                self._backlog.add(notice)
            self._changed.notify()
        if self._thread is None:
            self._thread = threading.Thread(target=self._keep_sending, name="notify", daemon=True)
            self._thread.start()

    def _keep_sending(self) -> None:
        assert self._target is not None
        backlog = self._backlog
        while True:
            with self._changed:
                while (seconds := backlog.due_at() - time.monotonic()) > 0:
                    if seconds == math.inf and backlog.deadline != math.inf:
                        return
                    self._changed.wait(min(seconds, 3600))
                now = time.monotonic()
                bundle = backlog.next_bundle(now)
                timeout = min(self._timeout, backlog.deadline - now - POLL_SECONDS)
            if timeout <= 0:
                return
            body = bundle.as_json(self._name, str(self._folder.path.absolute()))
            problem = delivery_problem(self._target, body, timeout)
            with self._changed:
                self._report(bundle.notice.kind, problem)
                if problem is None:
                    backlog.delivered(bundle, time.monotonic())
                else:
                    backlog.failed(time.monotonic())

    def _report(self, kind: str, problem: str | None) -> None:
        """Make an event of the first failure in a row, and of the delivery that ends it."""
        failures = self._backlog.failures
        if problem is not None and not failures:
            message = f"the notice '{kind}' failed, and is tried again: {problem}"
            self._events.append(DriverEvent("warning", "notice_failed", kind, message))
        elif problem is None and failures:
            message = f"the notice '{kind}' was delivered after {failures} failed attempt(s)"
            self._events.append(DriverEvent("info", "notice_delivered", kind, message))
