"""PID control of one loop."""

from collections.abc import Mapping

from plantloop.controllers.common.limits import limits_of
from plantloop.controllers.pid.algorithm import PidAlgorithm, PidForm, PidTuning
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Positive, Settings, Span


class PidSettings(Settings):
    """The settings of one loop.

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
        form: ``velocity`` continues from the clipped output, as published studies often do. It
            suits only loops whose proportional and derivative steps stay within the limits.
    """

    measurement: str
    actuator: str
    setpoint: str | None = None
    gain: float
    integral_time: Positive | None = None
    derivative_time: NonNegative = 0
    limits: Span | None = None
    bumpless_start: bool = False
    form: PidForm = "position"


class Pid(Law):
    """PI or PID with output limits, anti-windup and bumpless transfer.

    With e = set point - measurement and the law's sample time Ts::

        u(k) = clip(bias + Kc·[e(k) + Ts/τI·Σe + τD/Ts·(e(k) - e(k-1))])

    ``PidTuning`` says what each form does at a limit. The velocity form is that of Çağatay and
    Karacan, Turkish Journal of Engineering 6(1), 40-53 (2022).
    """

    Settings = PidSettings
    settings: PidSettings

    def __init__(self, settings: PidSettings, context: Context) -> None:
        super().__init__(settings, context)
        output = context.outputs[settings.actuator]
        self._setpoint = self.wiring(settings).setpoints[0]
        times = settings.integral_time, settings.derivative_time
        tuning = PidTuning(settings.gain, *times, settings.form)
        limits = limits_of(output, settings.limits)
        self._pid = PidAlgorithm(tuning, context.sample_time, limits, output.range)

    @classmethod
    def wiring(cls, settings: PidSettings) -> Wiring:
        return Wiring(
            measurements=[settings.measurement],
            setpoints=[settings.measurement if settings.setpoint is None else settings.setpoint],
            writes=[settings.actuator],
        )

    def start(self, sample: Sample) -> None:
        bumpless = self.settings.bumpless_start or sample.index > 0
        error = sample.setpoints[self._setpoint] - sample.measurements[self.settings.measurement]
        self._pid.start(sample.applied[self.settings.actuator], error if bumpless else None)

    def step(self, sample: Sample) -> Mapping[str, float]:
        measured = sample.measurements[self.settings.measurement]
        self._pid.move(sample.time, sample.setpoints[self._setpoint], measured)
        return {self.settings.actuator: self._pid.output(sample.applied[self.settings.actuator])}
