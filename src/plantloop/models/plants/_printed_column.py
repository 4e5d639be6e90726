"""The base of the two column models printed by Çağatay and Karacan (2022)."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from plantloop.core.errors import DivergenceError
from plantloop.core.plant import Plant
from plantloop.core.setpoint_profile import TIME_TOLERANCE
from plantloop.core.signals import Signal
from plantloop.models.discrete import DiscreteFilter

REACTION = "reaction_temperature"
REBOILER = "reboiler_temperature"
FLOW = "feed_flow"
DUTY = "reboiler_duty"

Channels = Mapping[tuple[str, str], tuple[Sequence[float], Sequence[float]]]
"""A and B in rising powers of z⁻¹, for each (output, input)."""

_AT_REST = {REACTION: 63.7, REBOILER: 77.7}  # degC; chosen, as the paper gives none
# Unlimited, as in the paper's simulations, which ask for negative flows and for kilowatts.
_ACTUATORS = (
    Signal(FLOW, "actuator", "ml/min", initial=2.9, safe=0),
    Signal(DUTY, "actuator", "W", initial=350, safe=0),
)


class PrintedColumn(Plant):
    """Each output is its value at rest plus two channels A(z⁻¹)·y(t) = B(z⁻¹)·w(t-1).

    With the initial input u0 and a power that keeps the sign, w = u^m - u0^m. The channels
    step once a second, whatever the scenario's sample time.

    Attributes:
        exponents: m of each input.
    """

    signals = (*(Signal(tag, "measurement", "degC", (0, 120)) for tag in _AT_REST), *_ACTUATORS)
    sample_time = 1.0
    exponents: Mapping[str, int]

    @abstractmethod
    def channels(self) -> Channels:
        """Return the printed coefficients."""

    def reset(self, batch: int) -> None:
        self._filters = {pair: DiscreteFilter(b, a) for pair, (a, b) in self.channels().items()}
        self._temperatures = dict(_AT_REST)
        self._pending_seconds = 0.0

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._inputs = inputs

    def measure(self) -> Mapping[str, float]:
        return self._temperatures

    def advance(self, seconds: float) -> None:
        deviations = {
            each.tag: self._power(each.tag, self._inputs[each.tag])
            - self._power(each.tag, each.initial)
            for each in _ACTUATORS
        }
        self._pending_seconds += seconds
        while self._pending_seconds >= self.sample_time - TIME_TOLERANCE:
            self._pending_seconds -= self.sample_time
            self._temperatures = dict(_AT_REST)
            for (output, actuator), channel in self._filters.items():
                self._temperatures[output] += channel.step(deviations[actuator])
        if not all(map(math.isfinite, self._temperatures.values())):
            raise DivergenceError("the temperatures are no longer finite")

    def _power(self, actuator: str, value: float) -> float:
        # A product overflows to infinity, where ** would raise.
        return math.copysign(math.prod([value] * self.exponents[actuator]), value)
