"""The move of a PID in velocity form."""


class VelocityForm:
    """Δu = Kc·[(e(k) - e(k-1)) + Ts/τI·e(k) + τD/Ts·(e(k) - 2·e(k-1) + e(k-2))], times in s."""

    def __init__(
        self, gain: float, integral_time: float | None, derivative_time: float, sample_time: float
    ) -> None:
        self._gain = gain
        self._integral = sample_time / integral_time if integral_time else 0.0
        self._derivative = derivative_time / sample_time
        self.start(0.0)

    def start(self, old_error: float) -> None:
        """Forget the past, as if the error had always been this."""
        self._past_errors = (old_error, old_error)

    def move(self, error: float) -> float:
        """Take e(k), and return Δu."""
        last, before_last = self._past_errors
        self._past_errors = (error, last)
        return self._gain * (
            (error - last)
            + self._integral * error
            + self._derivative * (error - 2 * last + before_last)
        )
