"""The sample clock: due times and lateness. All times are wall seconds."""

# Ticks jitter, so two in a row are often a little less than one period apart.
_FULL_PERIOD = 0.75


class SampleClock:
    """The schedule of one run. In lockstep, where ``period`` is None, a sample is never late.

    Args:
        period: Wall seconds per sample.
        elapsed: The wall time that a resumed run had already taken.
    """

    def __init__(self, period: float | None, elapsed: float = 0.0) -> None:
        self.period = period
        self.lateness = 0.0
        self.taken_at = 0.0
        self._elapsed = elapsed
        self._batch_start = 0.0
        self._run_start: float | None = None
        self._paused_at: float | None = None

    @property
    def paused(self) -> bool:
        """Whether an operator has paused it."""
        return self._paused_at is not None

    @property
    def wall_time(self) -> float:
        """The time from the run's first sample to the newest."""
        return self._elapsed + (0 if self._run_start is None else self.taken_at - self._run_start)

    @property
    def behind(self) -> bool:
        """Whether the next sample was already due when the newest was taken."""
        return self.period is not None and self.lateness >= self.period

    def start(self, sample: int, now: float) -> None:
        """Start a batch, or go on with a resumed one, at this sample."""
        self._batch_start = now - sample * (self.period or 0)
        if self._run_start is None:
            self._run_start = now
        self.taken_at = now
        self.lateness = 0.0

    def due(self, sample: float) -> float:
        """Return when a sample is due in realtime: counted from the start, so nothing drifts."""
        assert self.period is not None
        return self._batch_start + sample * self.period

    def take(self, sample: int, now: float) -> None:
        """Keep the time and the lateness of a new sample."""
        self.taken_at = now
        self.lateness = 0.0 if self.period is None else now - self.due(sample)

    def gave_full_period(self, now: float) -> bool:
        """Whether the open sample has lasted long enough for silence to be a controller's fault."""
        return self.period is None or now - self.taken_at >= _FULL_PERIOD * self.period

    def set_paused(self, paused: bool, now: float) -> None:
        """Pause the clock, or let it go on as if no time had passed."""
        if self._paused_at is not None:
            self._batch_start += now - self._paused_at
        self._paused_at = now if paused else None

    def set_period(self, period: float, sample: int, now: float) -> None:
        """Change the pace, keeping the share of the open sample that has passed."""
        assert self.period is not None
        self.set_paused(self.paused, now)
        passed = min((now - self.due(sample)) / self.period, 1)
        self.period = period
        self._batch_start = now - (sample + passed) * period
