"""A plant given by ordinary differential equations."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from plantloop.plant_server.integration import integrate
from plantloop.plant_server.plant import Plant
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
        self._state = self.initial_state()

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._inputs = inputs

    def measure(self) -> Mapping[str, float | Fault]:
        return self.outputs(self._state)

    def advance(self, seconds: float) -> None:
        derivatives, inputs = self.derivatives, self._inputs
        self._state = integrate(
            lambda time, state: derivatives(time, state, inputs),
            self._time,
            self._state,
            seconds,
            self.max_step,
        )
        self._time += seconds
