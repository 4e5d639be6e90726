"""The order, rate limit and retries of notices. It reads no clock: times are monotonic seconds."""

import math

from plantloop.core.backoff import backoff_delay
from plantloop.runtime.notices.notice import Notice, NoticeBundle

BURST = 5
"""So many notices go at once. After them, one goes in each INTERVAL."""
INTERVAL = 60.0
MAX_ATTEMPTS = 20
"""In a row, which takes about an hour. What is left then waits to go with the next notice."""
MAX_ATTEMPTS_AT_END = 3

_MAX_WAITING = 100
_RETRY_DELAYS = (1.0, 300.0)


class NoticeBacklog:
    """The notices that have not been delivered. One leaves only by being delivered or counted.

    Args:
        timeout: The longest that one attempt takes.

    Attributes:
        failures: The number of failed attempts in a row.
        deadline: The time by which the run's end stops waiting.
    """

    def __init__(self, timeout: float) -> None:
        self.failures = 0
        self.deadline = math.inf
        self._timeout = timeout
        self._waiting: list[Notice] = []
        self._discarded = 0
        self._end: Notice | None = None
        self._attempts_left = MAX_ATTEMPTS
        self._retry_at = -math.inf
        self._caught_up_at = -math.inf  # when the whole burst is available again
        self._last_severity = -1

    def __len__(self) -> int:
        return len(self._waiting) + self._discarded + (self._end is not None)

    def add(self, notice: Notice) -> None:
        """Take a notice. One that is more serious than all that wait is tried at once."""
        if not self._waiting or notice.severity > self._waiting[0].severity:
            self._retry_at = -math.inf
        self._attempts_left = MAX_ATTEMPTS
        # An alarm that chatters must not crowd out the others.
        if notice.kind == "alarm" and any(
            (each.kind, each.subject) == ("alarm", notice.subject) for each in self._waiting
        ):
            self._discarded += 1
            return
        self._waiting.append(notice)
        self._waiting.sort(key=lambda each: -each.severity)
        if len(self._waiting) > _MAX_WAITING:
            self._waiting.pop()
            self._discarded += 1

    def end(self, notice: Notice, now: float) -> None:
        """Take the notice of the run's end, which goes last. No rate limit holds it back."""
        self._end = notice
        self._retry_at = -math.inf
        self._attempts_left = MAX_ATTEMPTS_AT_END
        self.deadline = now + 3 * self._timeout + 2

    def due_at(self) -> float:
        """Return the time of the next attempt, or infinity if there is none to make."""
        if not (self._waiting or self._end) or not self._attempts_left:
            return math.inf
        if self._end is not None or self._is_more_serious:
            return self._retry_at
        return max(self._retry_at, self._caught_up_at - (BURST - 1) * INTERVAL)

    def next_bundle(self, now: float) -> NoticeBundle:
        """Return the delivery to attempt. It stays in the backlog until ``delivered``."""
        waiting = self._waiting
        count = len(waiting) + self._discarded
        is_short_of_time = self.failures or self.deadline - now < 2 * self._timeout
        if self._end is not None and (not waiting or is_short_of_time):
            return NoticeBundle(self._end, tuple(waiting), count)
        is_last_of_burst = self._caught_up_at - now > (BURST - 2) * INTERVAL
        if is_last_of_burst or self._discarded:
            return NoticeBundle(waiting[0], tuple(waiting[1:]), count - 1)
        return NoticeBundle(waiting[0])

    def delivered(self, bundle: NoticeBundle, now: float) -> None:
        """Remove what a delivery stood for. More may have been added meanwhile."""
        before = len(self)
        sent = {id(each) for each in (bundle.notice, *bundle.others)}
        self._waiting = [each for each in self._waiting if id(each) not in sent]
        if bundle.notice is self._end:
            self._end = None
        # One that was discarded during its own delivery has been counted already.
        self._discarded -= 1 + bundle.held_back - (before - len(self))
        self.failures = 0
        self._attempts_left = MAX_ATTEMPTS if self._end is None else MAX_ATTEMPTS_AT_END
        self._caught_up_at = min(max(self._caught_up_at, now) + INTERVAL, now + BURST * INTERVAL)
        self._last_severity = bundle.notice.severity

    def failed(self, now: float) -> None:
        """Put off the next attempt."""
        retries = 0 if self._end is not None else self.failures
        self._retry_at = now + backoff_delay(retries, *_RETRY_DELAYS)
        self._attempts_left -= 1
        self.failures += 1

    @property
    def _is_more_serious(self) -> bool:
        return bool(self._waiting) and self._waiting[0].severity > self._last_severity
