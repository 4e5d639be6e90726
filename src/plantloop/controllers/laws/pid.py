"""PID control in velocity form."""

from collections.abc import Mapping

from plantloop.controllers.law import Law, Sample
from plantloop.controllers.limits import limits_of
from plantloop.controllers.velocity_form import VelocityForm
from plantloop.plant_server.engine.plan import Context, Wiring
from plantloop.plant_server.settings import NonNegative, Positive, Settings, Span


class PidSettings(Settings):
    """One loop.

    Attributes:
        measurement: The controlled measurement.
        actuator: The actuator, or for a cascade's master the set point, that the law writes.
        setpoint: The set point that it follows; by default the one named like the measurement.
        gain: Kc, in actuator units per measurement unit. Negative if more output means less
            measurement.
        integral_time: τI, s. Without it there is no integral action.
        derivative_time: τD, s.
        limits: ``[low, high]`` for the output; by default the actuator's range.
        bumpless_start: Whether an error present at sample 0 counts as old, and so gives no
            proportional or derivative step. In mid-batch the start is always bumpless.
    """

    measurement: str
    actuator: str
    setpoint: str | None = None
    gain: float
    integral_time: Positive | None = None
    derivative_time: NonNegative = 0
    limits: Span | None = None
    bumpless_start: bool = False


class Pid(Law):
    """PI or PID in velocity form, with output limits and no wind-up.

    With e = set point - measurement and the law's sample time Ts::

        Δu = Kc·[(e(k) - e(k-1)) + Ts/τI·e(k) + τD/Ts·(e(k) - 2·e(k-1) + e(k-2))]
        u(k) = clip(applied value + Δu)

    The applied value is the only integrator, so there is nothing to wind up. This is the form
    used by Çağatay and Karacan, Turkish Journal of Engineering 6(1), 40-53 (2022).
    """

    Settings = PidSettings
    settings: PidSettings

    def __init__(self, settings: PidSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._low, self._high = limits_of(context.outputs[settings.actuator], settings.limits)
        self._setpoint = self.wiring(settings).setpoints[0]
        self._form = VelocityForm(
            settings.gain, settings.integral_time, settings.derivative_time, context.sample_time
        )

    @classmethod
    def wiring(cls, settings: PidSettings) -> Wiring:
        return Wiring(
            measurements=[settings.measurement],
            setpoints=[settings.measurement if settings.setpoint is None else settings.setpoint],
            writes=[settings.actuator],
        )

    def start(self, sample: Sample) -> None:
        bumpless = self.settings.bumpless_start or sample.index > 0
        self._form.start(self._error(sample) if bumpless else 0.0)

    def step(self, sample: Sample) -> Mapping[str, float]:
        output = sample.applied[self.settings.actuator] + self._form.move(self._error(sample))
        return {self.settings.actuator: min(max(output, self._low), self._high)}

    def _error(self, sample: Sample) -> float:
        return sample.setpoints[self._setpoint] - sample.measurements[self.settings.measurement]
