"""The schedule on which crashed controllers are restarted. All times are wall seconds."""

from plantloop.core.backoff import backoff_delay

_MIN_DELAY = 0.5
_MAX_DELAY = 30.0
_HEALTHY_SECONDS = 60.0


class RestartPolicy:
    """Doubles the delay with each crash in a row. A process that lasts a minute resets the count.

    Attributes:
        due: The time of each pending restart, by controller.
    """

    def __init__(self, max_restarts: int) -> None:
        self.due: dict[str, float] = {}
        self._max_restarts = max_restarts
        self._started_at: dict[str, float] = {}
        self._crashes: dict[str, int] = {}

    def started(self, name: str, now: float) -> None:
        """Record the start of a controller's process."""
        self._started_at[name] = now

    def crashed(self, name: str, now: float) -> str:
        """Record a crash, and return its consequence in words."""
        lasted = now - self._started_at[name] >= _HEALTHY_SECONDS
        earlier = 0 if lasted else self._crashes.get(name, 0)
        self._crashes[name] = earlier + 1
        if earlier >= self._max_restarts:
            return f"it is not restarted, as safety.restarts is {self._max_restarts}"
        delay = backoff_delay(earlier, _MIN_DELAY, _MAX_DELAY)
        self.due[name] = now + delay
        return f"it is restarted in {delay:g} s"

    def take_due(self, now: float) -> list[str]:
        """Remove and return the controllers whose restart is due."""
        names = [name for name, time in self.due.items() if time <= now]
        for name in names:
            del self.due[name]
        return names
