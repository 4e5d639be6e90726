"""An independent check of the plant's watchdog, from the record alone."""

from collections import Counter
from collections.abc import Mapping

from plantloop.core.plan import Plan
from plantloop.experiments.soak.loop_state import LoopState


class SecondWatchdog:
    """Counts the samples on which each controller was surely silent.

    It does not wait for the plant to call an owner lost: a plant that never does is the breach
    that matters most. Where the record leaves a doubt, the count starts anew.
    """

    def __init__(self, plan: Plan, state: LoopState) -> None:
        self._plan = plan
        self._state = state
        self._every = {each.name: each.every for each in plan.controllers}
        # A master also misses its deadline with a valid answer that comes after half the period.
        self._masters = {name for each in plan.controllers for name in plan.masters(each)}
        self._silent: Counter[str] = Counter()
        self._suspects: set[str] = set()
        self._just_left: set[str] = set()

    def take(self, kind: str, subject: str) -> None:
        """Update the counts with an event."""
        if kind == "missed_deadline":
            self._suspects.add(subject)
        elif kind in ("detached", "failed"):
            self._just_left.add(subject)
        if kind in ("missed_deadline", "attached", "resumed", "took_over"):
            self._silent[subject] = 0
        elif kind in ("batch_started", "reset"):
            self._silent.clear()

    def close_sample(self, sample: int, missed_deadlines: int, had_full_period: bool) -> None:
        """Count a finished sample for each controller that was due on it."""
        due = {name for name, every in self._every.items() if sample % every == 0}
        # A sample says how many missed it, and an event says when a controller began to.
        suspects = self._suspects & due
        silent = self._state.absent - self._just_left
        if missed_deadlines >= len(suspects):
            silent |= suspects - self._masters
        elif not missed_deadlines:
            self._suspects -= suspects
        for name in due:
            self._silent[name] = self._silent[name] + had_full_period if name in silent else 0
        self._just_left.clear()

    def without_owner(self) -> Mapping[str, str]:
        """Return the tags whose owner is lost or should be, each with that owner."""
        return {
            tag: name
            for tag, name in self._state.owners.items()
            if name in self._state.lost or self._silent[name] >= self._plan.watchdog_samples
        }
