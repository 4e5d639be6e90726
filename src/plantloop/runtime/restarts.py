"""When a crashed controller is started again. All times are wall seconds."""

from plantloop.core.backoff import backoff_delay

_MIN_DELAY = 0.5
_MAX_DELAY = 30.0
_HEALTHY_SECONDS = 60.0


class RestartPolicy:
    """Doubles the wait with each crash in a row. A process that lasts starts the count anew."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._started_at: dict[str, float] = {}
        self._crashes: dict[str, int] = {}
        self._due: dict[str, float] = {}

    def started(self, name: str, now: float) -> None:
        self._started_at[name] = now

    def crashed(self, name: str, now: float) -> str:
        """Take note of a crash, and return in words what follows."""
        lasted = now - self._started_at[name] >= _HEALTHY_SECONDS
        earlier = 0 if lasted else self._crashes.get(name, 0)
        self._crashes[name] = earlier + 1
        if earlier >= self._limit:
            return f"it is not restarted, as safety.restarts is {self._limit}"
        wait = backoff_delay(earlier, _MIN_DELAY, _MAX_DELAY)
        self._due[name] = now + wait
        return f"it is restarted in {wait:g} s"

    def is_pending(self, name: str) -> bool:
        """Whether a crashed controller will be started again."""
        return name in self._due

    def take_due(self, now: float) -> list[str]:
        due = [name for name, time in self._due.items() if time <= now]
        for name in due:
            del self._due[name]
        return due
