"""Batches simulated on a nominal model, from which a learning law takes its first gradients."""

import math
from collections.abc import Sequence
from itertools import pairwise

from plantloop.controllers.ilc.intervals import BatchIntervals
from plantloop.core.errors import ScenarioError, suggest
from plantloop.core.signals import BadQuality
from plantloop.models.nominal_settings import NominalModelSettings


class ModelSettings(NominalModelSettings):
    """The law's own idea of the process, from the profile to the product.

    Attributes:
        model_actuator: Its actuator that takes the profile; by default the one named like it.
    """

    model_actuator: str | None = None


class BatchSimulator:
    """Runs profiles on a nominal model, with its other inputs at their initial values.

    Attributes:
        range: That of the model's actuator.
    """

    def __init__(self, settings: ModelSettings, actuator: str, measurement: str) -> None:
        self._plant = settings.build_model()
        self._actuator = settings.model_actuator or actuator
        self._measurement = measurement
        signals = self._plant.signals
        needs = (
            (self._actuator, "actuator", "model_actuator"),
            (measurement, "measurement", "model"),
        )
        for tag, kind, key in needs:
            if tag not in (tags := [signal.tag for signal in signals if signal.kind == kind]):
                raise ScenarioError(f"the model has no {kind} '{tag}'; {suggest(tag, tags)}", key)
        inputs = {signal.tag: signal for signal in signals if signal.kind != "measurement"}
        self._initial_inputs = {tag: float(signal.initial) for tag, signal in inputs.items()}
        self.range = inputs[self._actuator].range

    def run(self, intervals: BatchIntervals, profile: Sequence[float]) -> list[float]:
        """Return the measurement at the end of each interval."""
        plant, outputs = self._plant, []
        plant.reset(1)
        for (start, end), value in zip(pairwise(intervals.edges), profile, strict=True):
            plant.apply(self._initial_inputs | {self._actuator: value})
            samples = max(1, round((end - start) / plant.sample_time))
            for _ in range(samples):
                plant.advance((end - start) / samples)
            reading = plant.measure()[self._measurement]
            if isinstance(reading, BadQuality) or not math.isfinite(reading):
                raise ValueError(f"the nominal model gives no {self._measurement} at {end:g} s")
            outputs.append(float(reading))
        return outputs
