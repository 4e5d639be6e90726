"""When samples are due, and how late they were. All times are wall seconds."""

# Ticks jitter, so two in a row are often a little less than one period apart.
_FULL_PERIOD = 0.75


class Clock:
    """The schedule of one run. In lockstep, where ``period`` is None, a sample is never late."""

    def __init__(self, period: float | None) -> None:
        self.period = period
        self.lateness = 0.0
        self.taken_at = 0.0
        self._batch_start = 0.0
        self._run_start: float | None = None

    @property
    def wall_time(self) -> float:
        """The time from the run's first sample to the newest."""
        return 0.0 if self._run_start is None else self.taken_at - self._run_start

    @property
    def behind(self) -> bool:
        """Whether the next sample was already due when the newest was taken."""
        return self.period is not None and self.lateness >= self.period

    def start(self, now: float) -> None:
        self._batch_start = now
        if self._run_start is None:
            self._run_start = now
        self.take(0, now)

    def due(self, sample: float) -> float:
        """Return when a sample is due in realtime: counted from the start, so nothing drifts."""
        assert self.period is not None
        return self._batch_start + sample * self.period

    def take(self, sample: int, now: float) -> None:
        self.taken_at = now
        self.lateness = 0.0 if self.period is None else now - self.due(sample)

    def gave_full_period(self, now: float) -> bool:
        """Whether the open sample has lasted long enough for silence to be a controller's fault."""
        return self.period is None or now - self.taken_at >= _FULL_PERIOD * self.period
