"""The PID algorithm: position and velocity forms, output limits and anti-windup."""

import math
from collections import deque
from typing import Literal, NamedTuple

from plantloop.controllers.common.rounding import OutputRounding

PidForm = Literal["position", "velocity"]

# One for a spike on the first reading, and one more if the spike was on the second.
_MAX_RESTARTS = 2
_NOISE_SAMPLES = 32


class PidTuning(NamedTuple):
    """A PID's constants and options.

    Attributes:
        gain: Kc, in output units per measurement unit.
        integral_time: τI, s, or None for no integral action.
        derivative_time: τD, s.
        form: The velocity form continues from the clipped output, so it reverses in full a move
            that was never made. The position form keeps the unclipped sum.
        anti_windup: For the position form. With ``tracking``, I includes the present error,
            follows the applied value, and moves towards a limit until P + I is there. Noise in D
            pulls the mean output off the limit, so P + I may pass it by the size of that noise.
            With ``conditional``, I gains each error after the output is computed, unless that
            would push the output further past a limit. It ignores the applied value.
    """

    gain: float
    integral_time: float | None
    derivative_time: float = 0.0
    form: PidForm = "position"
    anti_windup: Literal["tracking", "conditional"] = "tracking"


class PidAlgorithm:
    """One PID loop. Call ``start``, and then ``move`` and ``output`` at each sample.

    With e = set point - measurement and the sample time Ts::

        u = clip(P + I + D),   P = Kc·e(k),   ΔI = Kc·Ts/τI·e(k),   D = Kc·τD/Ts·(e(k) - e(k-1))

    The velocity form and the tracking position form add up the same moves, so they agree to the
    last digit until a limit is met or a sample is missed.

    Attributes:
        limits: The low and high output limits. A law may change them between samples.
    """

    def __init__(
        self,
        tuning: PidTuning,
        sample_time: float,
        limits: tuple[float, float],
        output_range: tuple[float, float] | None = None,
    ) -> None:
        self.limits = limits
        self._tuning = tuning
        self._sample_time = sample_time
        self._ki = sample_time / tuning.integral_time if tuning.integral_time else 0.0  # per Kc
        self._kd = tuning.derivative_time / sample_time
        self._rounding = OutputRounding(output_range or limits)
        self.start(0.0)

    @property
    def polynomial(self) -> list[float]:
        """The coefficients of e(k), e(k-1) and e(k-2) in Δu."""
        shares = 1 + self._ki + self._kd, -1 - 2 * self._kd, self._kd
        return [self._tuning.gain * share for share in shares]

    def start(self, applied: float, old_error: float | None = None, offset: float = 0.0) -> None:
        """Take charge at the applied value.

        Args:
            applied: The value in force.
            old_error: For a bumpless start, the present error, which then gives no P or D step.
            offset: As for ``output``.
        """
        self._reset(applied, old_error or 0.0)
        self._bias = self._clip(applied)
        self._conditional_integral = applied - (offset + self._start_proportional)
        self._restarts = 0 if old_error is None else _MAX_RESTARTS
        self._derivative_changes = deque([0.0] * _NOISE_SAMPLES, _NOISE_SAMPLES)
        self._rounding.start()
        self._time = math.nan
        self._start_excess = applied - self._bias
        self._last_applied = applied
        self._was_followed = True
        self._was_limited = False

    def move(self, time: float, setpoint: float, measurement: float) -> float:
        """Return the change of P + I + D, whatever the limits. The time is in s."""
        error = setpoint - measurement
        is_tracking = self._tuning.form == "position" and self._tuning.anti_windup == "tracking"
        is_later = is_tracking and time > self._time
        periods = max(round((time - self._time) / self._sample_time), 1) if is_later else 1
        self._update_terms(error, periods)
        if is_later and self._restarts:
            self._restarts -= 1
            if self.limits[0] <= self._sum + self._move <= self.limits[1]:
                self._restarts = 0
            else:  # repeat the bumpless start, as the reading that set I may have been a spike
                self._reset(self._bias, self._setpoint - measurement)
                self._update_terms(error, periods)
        self._time = time
        self._setpoint: float = setpoint
        return self._move

    def output(
        self, applied: float = math.nan, feedforward_move: float = 0.0, offset: float = 0.0
    ) -> float:
        """Return u(k).

        Args:
            applied: The value in force. Conditional anti-windup ignores it.
            feedforward_move: A change to add to the loop's own. Conditional anti-windup ignores it.
            offset: A value to add to P + I + D, for conditional anti-windup only.
        """
        base = self._rounding.unrounded(applied)
        if self._tuning.form == "velocity":
            self._sum = base + self._move + feedforward_move
        elif self._tuning.anti_windup == "conditional":
            self._sum = offset + self._proportional + self._conditional_integral + self._derivative
            if (self._sum - self._clip(self._sum)) * self._proportional <= 0:
                self._conditional_integral += self._tuning.gain * self._ki * self._errors[0]
        else:
            self._track(base, applied)
            self._sum = self._sum + self._move + feedforward_move
            self._sum -= self._windup()
        self._rounding.requested = self._clip(self._sum)
        return self._rounding.requested

    def _reset(self, value: float, old_error: float) -> None:
        """Set P + I + D to a value, as if the error had always been this."""
        self._sum = value
        self._errors: tuple[float, float] = (old_error, old_error)
        self._start_proportional = self._tuning.gain * old_error
        self._last_derivative = 0.0

    def _update_terms(self, error: float, periods: int) -> None:
        """Compute P, D and the move. D spreads the error's change over the periods that it took."""
        gain = self._tuning.gain
        last, before_last = self._errors
        earlier_change = (error - last) * (1 - 1 / periods)
        curvature = error - 2 * last + before_last - earlier_change
        self._errors = (error, last + earlier_change)
        self._proportional: float = gain * error
        self._derivative: float = gain * self._kd * (error - last) / periods
        self._move: float = gain * (error - last + self._ki * error + self._kd * curvature)

    def _track(self, base: float, applied: float) -> None:
        """Continue from the applied value if it is not the last output, rounded or not."""
        is_followed = not abs(base - self._rounding.requested) > 0  # NaN before the first output
        # The next answer makes up for a single one that came too late.
        is_dropped = self._was_followed and applied == self._last_applied
        if not (is_followed or is_dropped):
            self._sum = self._clip(applied) + self._last_derivative
        self._was_followed = is_followed
        self._last_applied = applied
        self._derivative_changes.append(abs(self._derivative - self._last_derivative))
        self._last_derivative = self._derivative

    def _windup(self) -> float:
        """Return the amount to subtract from I because P + I is at a limit."""
        if self._proportional * self._start_proportional <= 0:
            self._start_proportional = 0.0  # the error of the start is gone
        steady = self._sum - self._derivative
        excess = abs(steady - self._clip(steady))
        is_limited = not self.limits[0] < steady < self.limits[1]
        side = 1 if steady >= self.limits[1] else -1
        windup = 0.0
        if side * self._start_excess > 0:
            # The law began beyond this limit, as at a safe value, so its bias is the limit.
            windup = excess
        elif is_limited:
            windup = self._windup_at_limit(side, steady - self._proportional, excess)
        self._start_excess = 0.0
        self._was_limited = is_limited
        return side * windup

    def _windup_at_limit(self, side: int, integral: float, excess: float) -> float:
        """Return how far I must go back from the limit on this side; if negative, towards it."""
        # The upper quartile ignores a few steps and spikes. With white noise this comes to three
        # standard deviations of D.
        noise = 1.5 * sorted(self._derivative_changes)[_NOISE_SAMPLES * 3 // 4]
        windup = max(side * self._ki * self._proportional, 0.0)
        # One spike must not change I, so these wait for a second sample at the limit.
        if self._was_limited:
            far, near = self.limits if side > 0 else reversed(self.limits)
            # A start with a large error can leave I itself beyond the limit.
            windup = max(windup, side * (integral - near) - noise)
            if side * self._start_proportional > 0:
                # A bumpless start subtracted P from I. At the limit I can recover without a bump:
                # at once as far as the other limit, and then at its usual rate as far as the bias.
                windup = min(windup, max(side * (integral - self._bias), 0.0))
                if side * (integral - far) < 0:
                    return side * (integral - far)
        return min(windup, max(excess - noise, 0.0))

    def _clip(self, value: float) -> float:
        return min(max(value, self.limits[0]), self.limits[1])
