"""A plant given by ordinary differential equations."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from plantloop.errors import ContractError, DivergenceError, describe, raised_at
from plantloop.plant_server.integration import integrate
from plantloop.plant_server.plant import Plant, is_number
from plantloop.plant_server.signals import Fault


class OdeModel(Plant):
    """A plant that supplies its initial state, derivatives and outputs; the rest is done here.

    Attributes:
        max_step: The longest integration step, s. Steps are shortened where accuracy needs it.
    """

    max_step: float = math.inf

    @abstractmethod
    def initial_state(self) -> Sequence[float]:
        """Return the state at the start of a batch."""

    @abstractmethod
    def derivatives(
        self, time: float, state: Sequence[float], inputs: Mapping[str, float]
    ) -> Sequence[float]:
        """Return the rate of change of each state, per second."""

    @abstractmethod
    def outputs(self, state: Sequence[float]) -> Mapping[str, float | Fault]:
        """Return the value of each measurement."""

    def reset(self, batch: int) -> None:
        self._time = 0.0
        state = self.initial_state()
        if not _are_numbers(state) or not all(map(math.isfinite, state)):
            raise ContractError.of(self.initial_state, "a list of finite numbers", state)
        self._state: Sequence[float] = [float(value) for value in state]

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._inputs = inputs

    def measure(self) -> Mapping[str, float | Fault]:
        return self.outputs(self._state)

    def advance(self, seconds: float) -> None:
        derivatives, inputs = self.derivatives, self._inputs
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
                # Too slow for every step, so only now is it checked what the model returns.
                integrate(self._checked_derivatives, *span)
            raise
        self._state = state
        self._time += seconds

    def _checked_derivatives(self, time: float, state: Sequence[float]) -> Sequence[float]:
        rates = self.derivatives(time, state, self._inputs)
        if not _are_numbers(rates) or len(rates) != len(state):
            wanted = f"a list with one real number for each state ({len(state)})"
            raise ContractError.of(self.derivatives, wanted, rates)
        return rates


def try_out(model: OdeModel) -> None:
    """Call each of a model's methods at its initial state, so that a slip shows before a run."""
    model.reset(1)
    inputs = {each.tag: float(each.initial) for each in model.signals if each.kind != "measurement"}
    OdeModel.apply(model, inputs)  # the model's own may hold them back, as for a dead time
    model.apply(inputs)
    model.measure()
    model._checked_derivatives(0.0, model._state)


def _are_numbers(values: Any) -> bool:
    is_list = isinstance(values, Sequence) or getattr(values, "ndim", None) == 1
    return is_list and all(map(is_number, values))
