"""A plant given by ordinary differential equations."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from plantloop.core.errors import ContractError, DivergenceError, describe, raised_at
from plantloop.core.plant import Plant, is_number
from plantloop.core.signals import BadQuality
from plantloop.models.integration import integrate
from plantloop.models.sensor_delay import SensorDelay


class OdeModel(Plant):
    """A plant that supplies its initial state, derivatives and outputs; the rest is done here.

    Attributes:
        max_step: The longest integration step, s. Steps are shortened where accuracy needs it.
        delays_itself: Whether the model's own code makes a measurement as late as its
            ``Signal.delay`` says. If not, that is done here. By default a model is taken to do so
            if it overrides ``measure`` or ``advance``.
    """

    max_step: float = math.inf
    delays_itself: bool | None = None
    # A model without actuators and disturbances is never given any.
    _inputs: Mapping[str, float] = MappingProxyType({})
    _sensor_delays: Mapping[str, SensorDelay] = MappingProxyType({})

    @abstractmethod
    def initial_state(self) -> Sequence[float]:
        """Return the state at the start of a batch."""

    @abstractmethod
    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        """Return the rate of change of each state, per second."""

    @abstractmethod
    def outputs(self, state: Sequence[float]) -> Mapping[str, float | BadQuality]:
        """Return the value of each measurement."""

    def reset(self, batch: int) -> None:
        self._time = 0.0
        state = self.initial_state()
        if not _are_numbers(state) or not all(map(math.isfinite, state)):
            raise ContractError.of(self.initial_state, "a list of finite numbers", state)
        self._state: Sequence[float] = [float(value) for value in state]
        self._sensor_delays = {
            each.tag: SensorDelay(each.delay)
            for each in self.signals
            if each.kind == "measurement" and each.delay and not self._delays_by_own_code()
        }

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._inputs = inputs

    def measure(self) -> Mapping[str, float | BadQuality]:
        outputs = self.outputs(self._state)
        if not self._sensor_delays or not isinstance(outputs, Mapping):
            return outputs
        late = dict(outputs)
        for tag, delay in self._sensor_delays.items():
            if tag in outputs:
                delay.record(self._time, outputs[tag])
                late[tag] = delay.reading()
        return late

    def advance(self, seconds: float) -> None:
        delays = self._sensor_delays
        if delays and any(delay.newest < self._time for delay in delays.values()):
            OdeModel.measure(self)  # the delays need this sample, though nobody has read it
        derivatives = self.derivatives
        inputs = self._inputs
        span = self._time, self._state, seconds, self.max_step
        try:
            state = integrate(lambda time, state: derivatives(time, state, inputs), *span)
            math.fsum(state)  # refuses the complex numbers that a root of a negative one gives
        except DivergenceError as error:
            if error.__cause__ is not None and raised_at(error.__cause__):
                raise DivergenceError(f"{error}, after {describe(error.__cause__)}") from error
            raise
        except Exception as error:
            if not raised_at(error):
                # Checking the model's rates is too slow for every step, so it follows a failure.
                integrate(self._checked_derivatives, *span)
            raise
        self._state = state
        self._time += seconds

    def _delays_by_own_code(self) -> bool:
        if self.delays_itself is not None:
            return self.delays_itself
        return (type(self).measure, type(self).advance) != (OdeModel.measure, OdeModel.advance)

    def _checked_derivatives(self, time: float, state: Sequence[float]) -> Sequence[float]:
        rates = self.derivatives(time, state, self._inputs)
        if not _are_numbers(rates) or len(rates) != len(state):
            wanted = f"a list with one real number for each state ({len(state)})"
            raise ContractError.of(self.derivatives, wanted, rates)
        return rates


def check_ode_model(model: OdeModel) -> None:
    """Call each of a model's methods at its initial state, so that a mistake shows before a run."""
    model.reset(1)
    inputs = {each.tag: float(each.initial) for each in model.signals if each.kind != "measurement"}
    OdeModel.apply(model, inputs)  # the model's own may hold them back, as for a dead time
    model.apply(inputs)
    model.measure()
    model._checked_derivatives(0.0, model._state)


def _are_numbers(values: Any) -> bool:
    is_list = isinstance(values, Sequence) or getattr(values, "ndim", None) == 1
    return is_list and all(map(is_number, values))
