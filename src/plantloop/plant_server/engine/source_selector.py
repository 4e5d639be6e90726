"""Selects the model or the hardware as the plant, and runs the twin beside hardware."""

import math
from collections.abc import Callable, Mapping

from plantloop.core.errors import describe
from plantloop.core.hardware import Hardware
from plantloop.core.plan import Plan, Source
from plantloop.core.plant import Plant
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.records import LogEvent


class SourceSelector:
    """Passes the engine's calls on. A model that is neither the plant nor a twin stands still.

    Attributes:
        name: The source that is the plant now.
        hardware: The plant, if it is hardware. While a record is replayed, there is none.
        model_failure: Why there is no model to use, as after it has failed beside hardware.
        predictions: The twin's outputs; NaN where it has none.
    """

    def __init__(
        self, plan: Plan, model: Plant | None, hardware: Hardware | None, log_event: LogEvent
    ) -> None:
        self.name = plan.source
        self.hardware = hardware
        self.model_failure = None if model is not None else "the scenario has no model"
        self.predictions = dict.fromkeys(plan.measurements, math.nan)
        self._plan = plan
        self._model = model
        self._log_event = log_event

    def is_wired(self, tag: str) -> bool:
        """Return whether a tag reaches the plant."""
        return self.hardware is None or tag in self.hardware.wired

    def switch(self, name: Source, hardware: Hardware | None) -> None:
        """Make another source the plant."""
        self.name = name
        self.hardware = hardware

    def reset(self, batch: int) -> None:
        """Reset the model for a batch, whether it is in use or not."""
        self._to_model(lambda model: model.reset(batch), even_if_idle=True)

    def applied(self, inputs: dict[str, float]) -> dict[str, float]:
        """Return what the plant really gets of these inputs, after a driver's rounding."""
        if (hardware := self.hardware) is None:
            return inputs
        return {
            tag: hardware.applied_value(tag, value) if tag in hardware.wired else value
            for tag, value in inputs.items()
        }

    def apply(self, inputs: dict[str, float]) -> dict[str, float]:
        """Send the inputs to the plant. Return what it gets of them, which the twin gets too."""
        if self.hardware is not None:
            self.hardware.apply(inputs)
        applied = self.applied(inputs)
        self._to_model(lambda model: model.apply(applied))
        return applied

    def advance(self, seconds: float) -> None:
        """Move the plant and the twin on by one sample."""
        if self.hardware is not None:
            self.hardware.advance(seconds)
        self._to_model(lambda model: model.advance(seconds))

    def measure(self) -> Mapping[str, float | BadQuality]:
        """Return the plant's readings, and keep the twin's predictions."""
        outputs: dict[str, float | BadQuality] = {}
        self._to_model(lambda model: outputs.update(model.measure()))
        if self._plan.twin:
            for tag in self.predictions:
                value = outputs.get(tag, math.nan)
                is_bad = isinstance(value, BadQuality) or math.isinf(value)
                self.predictions[tag] = math.nan if is_bad else float(value)
        return outputs if self.hardware is None else self.hardware.measure()

    def _to_model(self, call: Callable[[Plant], None], even_if_idle: bool = False) -> None:
        if self._model is None:
            return
        if self.name == "model":
            call(self._model)
        elif (self._plan.twin or even_if_idle) and self.model_failure is None:
            try:
                call(self._model)
            except (Exception, SystemExit) as error:
                # A fault in a model must not end a run on hardware.
                self.model_failure = f"the model failed: {describe(error)}"
                message = f"{self.model_failure}; the run goes on"
                self._log_event("warning", "twin_failed", "", message)
