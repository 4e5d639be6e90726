"""An FMU as a Plant."""

import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from plantloop.core.plant import Plant
from plantloop.core.signals import Signal
from plantloop.models.fmu.description import FmuDescription, FmuVariable

if TYPE_CHECKING:
    from plantloop.models.fmu.library import FmuLibrary


class FmuPlant(Plant):
    """Takes one step of the FMU per sample.

    Nothing is unpacked or loaded before the first ``reset``, which a controller's process never
    calls. Inputs go in just before a step and outputs are read just after it, as FMI 2 forbids a
    get after a set.

    Args:
        description: The FMU.
        signals: Each signal with the variable behind it.
        parameters: Values to set before initialisation, by the variables' names.
    """

    def __init__(
        self,
        description: FmuDescription,
        signals: Sequence[tuple[Signal, FmuVariable]],
        parameters: Mapping[str, Any],
    ) -> None:
        super().__init__(parameters)
        self.signals = [signal for signal, _ in signals]
        if description.step is not None:
            self.sample_time = description.step
        self._description = description
        self._outputs = {s.tag: variable for s, variable in signals if s.kind == "measurement"}
        self._inputs = {s.tag: variable for s, variable in signals if s.kind != "measurement"}
        self._library: FmuLibrary | None = None

    def reset(self, batch: int) -> None:
        if self._library is None:
            from plantloop.models.fmu import library

            self._library = library.FmuLibrary(self._description)
            self._finalizer = weakref.finalize(self, self._library.close)
        variables = self._description.variables
        self.apply({signal.tag: signal.initial for signal in self.signals})
        presets = [(variables[name], value) for name, value in self.parameters.items()]
        self._library.start([*presets, *self._held])
        self._in_force = self._held
        self._time = self._description.start_time
        self._readings = self._library.get(self._outputs.values())

    def apply(self, inputs: Mapping[str, float]) -> None:
        self._held = [(variable, inputs[tag]) for tag, variable in self._inputs.items()]

    def measure(self) -> Mapping[str, float]:
        return dict(zip(self._outputs, self._readings, strict=True))

    def advance(self, seconds: float) -> None:
        assert self._library is not None
        # Only what has changed, as setting a tunable parameter makes some FMUs start anew.
        pairs = zip(self._held, self._in_force, strict=True)
        self._library.step(self._time, seconds, [new for new, old in pairs if new[1] != old[1]])
        self._in_force = self._held
        self._time += seconds
        self._readings = self._library.get(self._outputs.values())

    def close(self) -> None:
        """Free the FMU and its files now, and not only when this object or the process ends."""
        if self._library is not None:
            self._library = None
            self._finalizer()
