"""The rule for whether a PLC's program runs, from a node that it keeps changing.

It does no I/O and reads no clock: times are given, in seconds of the monotonic clock.
"""

import math

# Both are shares of the time-out.
_QUIET = 1 / 3
_EXTRA_READS = 1 / 40
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class LivenessWatch:
    """Takes each reading of the node. Any change counts, so a counter may wrap.

    Attributes:
        ran_after: The program is known to have run since this time.
    """

    def __init__(self, node: str, timeout: float) -> None:
        self.ran_after = -math.inf
        self._node = node
        self._timeout = timeout
        self._last: tuple[float, float] | None = None
        self._read_at: float | None = None
        self._still_seconds = 0.0
        self._unreadable: str | None = None
        self._reads = 0

    @property
    def is_running(self) -> bool:
        """Whether the node has changed in this session, and within the time-out."""
        return self.ran_after > -math.inf and self.problem is None

    @property
    def problem(self) -> str | None:
        """The evidence that the program has stopped. Until the time-out there is none."""
        if self._still_seconds < self._timeout:
            return None
        what = f"cannot be read ({self._unreadable})" if self._unreadable else "stands still"
        return f"the PLC's program may have stopped: {self._node} {what}"

    @property
    def pause(self) -> float:
        """The seconds between extra reads. They vary, so that no toggling can keep step."""
        return self._timeout * _EXTRA_READS * (0.5 + self._reads * _GOLDEN_RATIO % 1)

    @property
    def read_due(self) -> float:
        """The time of the next extra read. None is needed while the polls see changes."""
        if self._read_at is None:
            return -math.inf
        quiet = self._timeout * _QUIET - self._still_seconds if self.is_running else 0
        return self._read_at + max(quiet, self.pause)

    def take(self, level: float | str, at: float) -> None:
        """Take the node's value, or the reason that it has none, as requested at this time."""
        if self._read_at is not None:
            # A long gap between two reads says little: a Boolean may have toggled twice in it.
            self._still_seconds += min(at - self._read_at, self._timeout * _QUIET)
        self._read_at = at
        self._reads += 1
        self._unreadable = level if isinstance(level, str) else None
        if isinstance(level, str) or math.isnan(level):
            # The value with which a node returns from a restart may be a change, but is no scan.
            self._last = None
            return
        if self._last is not None and level != self._last[0]:
            self.ran_after = self._last[1]
            self._still_seconds = 0
        self._last = (level, at)

    def link_lost(self) -> None:
        """Forget the node's value, as the PLC may come back in STOP with another."""
        self.ran_after = -math.inf
        self._last = self._read_at = None
