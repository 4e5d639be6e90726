"""The move of a PID in velocity form."""


class VelocityForm:
    """Δu = Kc·[(e(k) - e(k-1)) + Ts/τI·e(k) + τD/Ts·(e(k) - 2·e(k-1) + e(k-2))], times in s.

    Attributes:
        proportional: Kc·e(k), as of the last move.
        integral_move: Kc·Ts/τI·e(k).
        derivative: Kc·τD/Ts·(e(k) - e(k-1)).
    """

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
        self.proportional = self._gain * old_error
        self.integral_move = 0.0
        self.derivative = 0.0

    @property
    def polynomial(self) -> list[float]:
        """The coefficients of e(k), e(k-1) and e(k-2) in Δu."""
        shares = 1 + self._integral + self._derivative, -1 - 2 * self._derivative, self._derivative
        return [self._gain * share for share in shares]

    def move(self, error: float, periods: int = 1) -> float:
        """Take e(k), and return Δu. D spreads the error's change over the periods that it took."""
        last, before_last = self._past_errors
        earlier_change = (error - last) * (1 - 1 / periods)
        self._past_errors = (error, last + earlier_change)
        self.proportional = self._gain * error
        self.integral_move = self._integral * self.proportional
        self.derivative = self._gain * self._derivative * (error - last) / periods
        return self._gain * (
            (error - last)
            + self._integral * error
            + self._derivative * (error - 2 * last + before_last - earlier_change)
        )
