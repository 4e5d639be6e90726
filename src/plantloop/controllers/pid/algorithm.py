"""One PID loop with its output limits, in position or velocity form."""

from collections import deque
from typing import Literal, NamedTuple

from plantloop.controllers.common.rounding import OutputRounding
from plantloop.controllers.pid.velocity_form import VelocityForm
from plantloop.core.signals import Signal

PidForm = Literal["position", "velocity"]

# One for a wild reading at the start, and one more if it was the second reading that was wild.
_MAX_RESTARTS = 2
_NOISE_SAMPLES = 32


class PidTuning(NamedTuple):
    """Kc, in output units per measurement unit; τI, s, or None for none; and τD, s."""

    gain: float
    integral_time: float | None
    derivative_time: float


class PidLoop:
    """Turns errors into outputs. At each sample, call ``move`` and then ``output``.

    Both forms add up the same moves, so they agree to the last digit until a limit is met or a
    sample is missed. The velocity form goes on from the clipped value, and so takes back in full a
    move that was never made. The position form keeps the unclipped sum::

        u = clip(P + I + D),   P = Kc·e(k),   D = Kc·τD/Ts·(e(k) - e(k-1))

    Its I, which starts as the bias, moves towards a limit only until P + I is there. Noise in D
    that is clipped on one side pulls the mean output off the limit, so P + I may pass the limit by
    the size of that noise.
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

    def start(self, applied: float, setpoint: float, measurement: float, bumpless: bool) -> None:
        """Take charge at the applied value; if bumpless, as if the error had always been there."""
        self.moves.start(setpoint - measurement if bumpless else 0.0)
        self._setpoint = setpoint
        self._bias = self._clip(applied)
        self._start_proportional = self.moves.proportional
        self._restarts = _MAX_RESTARTS if bumpless and self._form == "position" else 0
        self._derivative_changes = deque([0.0] * _NOISE_SAMPLES, _NOISE_SAMPLES)
        self._rounding.start()
        self._sum = applied
        self._entry = applied - self._clip(applied)
        self._last_applied = applied
        self._last_derivative = 0.0
        self._was_followed = True
        self._was_limited = False

    def move(self, setpoint: float, measurement: float, periods: int) -> float:
        """Return the change of P + I + D, whatever the limits.

        ``periods`` is the time since the last move, in the law's periods: 0 at a start.
        """
        error = setpoint - measurement
        spread = max(periods, 1) if self._form == "position" else 1
        self._move = self.moves.move(error, spread)
        if self._restarts and periods:
            if self._low <= self._sum + self._move <= self._high:
                self._restarts = 0
            else:
                self._restart(self._setpoint - measurement)
                self._move = self.moves.move(error, spread)
        self._setpoint = setpoint
        return self._move

    def _restart(self, old_error: float) -> None:
        """Make the bumpless start again, as the reading that set I may have been a wild one."""
        self._restarts -= 1
        self.moves.start(old_error)
        self._start_proportional = self.moves.proportional
        self._sum = self._bias
        self._last_derivative = 0.0

    def output(self, applied: float, feedforward_move: float = 0.0) -> float:
        """Return u(k), given the value in force and a change to add to the loop's own."""
        base = self._rounding.unrounded(applied)
        if self._form == "velocity":
            self._sum = base + self._move + feedforward_move
        else:
            self._derivative_changes.append(abs(self.moves.derivative - self._last_derivative))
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
        if self.moves.proportional * self._start_proportional <= 0:
            self._start_proportional = 0.0  # the error of the start is gone
        steady = self._sum - self.moves.derivative
        excess = steady - self._clip(steady)
        is_limited = not self._low < steady < self._high
        side = 1.0 if steady >= self._high else -1.0
        windup = 0.0
        if side * self._entry > 0:
            # The law began beyond this limit, as at a safe value, so its bias is the limit.
            windup = abs(excess)
        elif is_limited:
            windup = self._windup_at_limit(side, steady - self.moves.proportional, abs(excess))
        self._entry = 0.0
        self._was_limited = is_limited
        return side * windup

    def _windup_at_limit(self, side: float, integral: float, excess: float) -> float:
        """Return how far I must go back from the limit on this side; if negative, towards it."""
        # The upper quartile ignores a few steps and wild readings. With white noise this comes to
        # three standard deviations of D.
        noise = 1.5 * sorted(self._derivative_changes)[_NOISE_SAMPLES * 3 // 4]
        windup = max(side * self.moves.integral_move, 0.0)
        # One wild reading must not change I, so these wait for a second sample at the limit.
        if self._was_limited:
            near, far = (self._high, self._low) if side > 0 else (self._low, self._high)
            # A start with a large error can leave I itself beyond the limit.
            windup = max(windup, side * (integral - near) - noise)
            if side * self._start_proportional > 0:
                # A bumpless start took P out of I. At the limit that can be put back unseen: at
                # once as far as the other limit, and then at I's own pace as far as the bias.
                windup = min(windup, max(side * (integral - self._bias), 0.0))
                if side * (integral - far) < 0:
                    return side * (integral - far)
        return min(windup, max(excess - noise, 0.0))

    def _clip(self, value: float) -> float:
        return min(max(value, self._low), self._high)
