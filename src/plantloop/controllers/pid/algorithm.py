"""One PID loop with its output limits, in position or velocity form."""

from typing import Literal, NamedTuple

from plantloop.controllers.common.rounding import OutputRounding
from plantloop.controllers.pid.velocity_form import VelocityForm
from plantloop.core.signals import Signal

PidForm = Literal["position", "velocity"]


class PidTuning(NamedTuple):
    """Kc, in output units per measurement unit; τI, s, or None for none; and τD, s."""

    gain: float
    integral_time: float | None
    derivative_time: float


class PidLoop:
    """Turns errors into outputs. At each sample, call ``move`` and then ``output``.

    Both forms add up the same moves, so they agree to the last digit until a limit is met. The
    velocity form then goes on from the clipped value, and so takes back in full a move that was
    never made. The position form keeps the unclipped sum::

        u = clip(P + I + D),   P = Kc·e(k),   D = Kc·τD/Ts·(e(k) - e(k-1))

    Its I, which starts as the bias, moves towards a limit only until P + I is there. D has no say
    in that, or noise that is clipped on one side would leave an offset.
    """

    def __init__(
        self,
        tuning: PidTuning,
        form: PidForm,
        sample_time: float,
        output: Signal,
        limits: tuple[float, float],
    ) -> None:
        self.moves = VelocityForm(*tuning, sample_time)
        self._form = form
        self._low, self._high = limits
        self._rounding = OutputRounding(output)

    def start(self, applied: float, old_error: float) -> None:
        """Take charge at the applied value, as if the error had always been this."""
        self.moves.start(old_error)
        self._rounding.start()
        self._sum = applied
        self._entry = applied - self._clip(applied)
        self._last_applied = applied
        self._last_derivative = 0.0
        self._was_followed = True
        self._was_limited = False

    def move(self, error: float) -> float:
        """Take e(k), and return the change of P + I + D, whatever the limits."""
        self._move = self.moves.move(error)
        return self._move

    def output(self, applied: float, feedforward_move: float = 0.0) -> float:
        """Return u(k), given the value in force and a change to add to the loop's own."""
        base = self._rounding.unrounded(applied)
        if self._form == "velocity":
            self._sum = base + self._move + feedforward_move
        else:
            self._track(base, applied)
            self._sum = self._sum + self._move + feedforward_move
            self._sum -= self._windup()
        self._rounding.requested = self._clip(self._sum)
        return self._rounding.requested

    def _track(self, base: float, applied: float) -> None:
        """Go on from the applied value if it is not the last output, rounded or not."""
        is_followed = not abs(base - self._rounding.requested) > 0  # NaN before the first output
        # One answer that came too late is made up for by the next.
        is_dropped = self._was_followed and applied == self._last_applied
        if not (is_followed or is_dropped):
            self._sum = self._clip(applied) + self._last_derivative
        self._was_followed = is_followed
        self._last_applied = applied
        self._last_derivative = self.moves.derivative

    def _windup(self) -> float:
        """Return what I must give up, with the sign of the limit that P + I has passed."""
        steady = self._sum - self.moves.derivative
        excess = steady - self._clip(steady)
        side = 1.0 if excess > 0 else -1.0
        windup = max(side * self.moves.integral_move, 0.0)
        if self._was_limited:
            # A start with a large error can leave I itself beyond the limit. One wild reading
            # must not change I, so this waits for a second sample.
            windup = max(windup, side * (excess - self.moves.proportional))
        if side * self._entry > 0:
            # The law began beyond this limit, as at a safe value, so its bias is the limit.
            windup = abs(excess)
        self._entry = 0.0
        self._was_limited = excess != 0
        return side * min(windup, abs(excess))

    def _clip(self, value: float) -> float:
        return min(max(value, self._low), self._high)
