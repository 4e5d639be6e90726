"""Constrained batch-to-batch iterative learning control."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from plantloop.controllers.ilc import profile_law
from plantloop.controllers.ilc.interval_statistics import IntervalStatistics
from plantloop.controllers.ilc.profile_law import ProfileLaw, ProfileMemory, ProfileSettings
from plantloop.controllers.ilc.update import best_step, fit_sensitivity
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Positive, Settings, Span
from plantloop.models.nominal import model_signal, run_profile
from plantloop.models.nominal_settings import NominalModelSettings

# A settled campaign varies only by noise, which says nothing about gradients. With no more real
# batches than this, the simulated ones never age out of the fit, and the memory stays small.
BATCHES_KEPT = 12
_SIMULATED_PER_INTERVAL = 2

_BoundedFloat = Annotated[float, Field(gt=-1e100, lt=1e100)]  # its square must not overflow


class IlcSettings(NominalModelSettings, ProfileSettings):
    """The learning, beside the profile and the nominal model.

    Attributes:
        model_actuator: The model's actuator that takes the profile; by default the one named
            like it.
        achieved: The measurement of the profile's actual value, where a slave controller
            follows the profile. Without it the profile counts as achieved.
        excitation: The greatest deviation of a simulated batch from ``initial``, either way.
        seed: Seeds those batches.
        forgetting_factor: The weight of a batch in the fit, relative to the next.
        output_weights: Q, on the squared error: one value, or one for each interval.
        step_weight: R, on the squared change of the profile.
        step_limits: ``[low, high]`` for the change from one batch to the next.
    """

    intervals: Annotated[int, Field(ge=1, le=profile_law.MAX_INTERVALS)]
    model_actuator: str | None = None
    achieved: str | None = None
    excitation: Positive
    seed: Annotated[int, Field(ge=0)] = 0
    forgetting_factor: Annotated[float, Field(ge=0.5, le=1)] = 0.9
    output_weights: list[NonNegative] = Field(default_factory=lambda: [1.0])
    step_weight: Positive
    step_limits: Span = Field(default_factory=lambda: [-math.inf, math.inf])


class _IlcBatch(Settings):
    """The mean input over each interval, and the output at its end."""

    inputs: list[_BoundedFloat]
    outputs: list[_BoundedFloat]


class _IlcMemory(ProfileMemory):
    batches: Annotated[list[_IlcBatch], Field(max_length=BATCHES_KEPT)]


class Ilc(ProfileLaw):
    """Constrained batch-to-batch ILC with an adaptive time-varying model (Gupta et al. 2022).

    After each complete batch it fits the product's sensitivity to the profile, from simulated and
    real batches. The next profile is the one achieved, plus the bounded step that the fit expects
    to leave the least error. ``controllers.ilc.update`` has the equations.
    """

    Settings = IlcSettings
    settings: IlcSettings

    def __init__(self, settings: IlcSettings, context: Context) -> None:
        super().__init__(settings, context)
        if not settings.step_limits[0] <= 0 <= settings.step_limits[1]:
            raise ScenarioError("must include 0, or the profile could never settle", "step_limits")
        self._weights = np.array(self.for_each_interval(settings.output_weights, "output_weights"))
        if not self._weights.any():
            raise ScenarioError("must not all be 0", "output_weights")
        self._initial = np.array(self.profile)
        self._model = settings.build_model()
        tag = settings.model_actuator or settings.output
        self._model_actuator = model_signal(self._model, "actuator", tag, "model_actuator")
        model_signal(self._model, "measurement", settings.measurement)
        low, high = self._model_actuator.range
        if self._initial.min() < low or self._initial.max() > high:
            raise ScenarioError(f"is outside the model's range, {low:g} to {high:g}", "initial")
        self._simulated: list[_IlcBatch] = []
        self._batches: deque[_IlcBatch] = deque(maxlen=BATCHES_KEPT)
        self._statistics = self._new_statistics()

    @classmethod
    def wiring(cls, settings: ProfileSettings) -> Wiring:
        assert isinstance(settings, IlcSettings)
        wiring = super().wiring(settings)
        if settings.achieved in (None, settings.measurement):
            return wiring
        return replace(wiring, measurements=[settings.measurement, settings.achieved])

    def prepare(self, batch: int) -> Mapping[str, Iterable[Sequence[float]]]:
        self._simulated = self._simulated or self._simulate_history()
        self._statistics = self._new_statistics()
        return super().prepare(batch)

    def step(self, sample: Sample) -> Mapping[str, float]:
        self._observe(sample)
        return super().step(sample)

    def end_batch(self, sample: Sample, complete: bool) -> None:
        if not complete:
            self.note("the batch was not complete, so nothing is learnt from it")
            return
        self._observe(sample)
        if (achieved := self._statistics.mean_inputs()) is None:
            self.note("a whole interval had no sample, so nothing is learnt from this batch")
            return
        self._batches.append(_IlcBatch(inputs=achieved, outputs=self._statistics.outputs))
        self.profile = self._next_profile()

    def export_memory(self) -> Mapping[str, Any]:
        # The simulated batches are left out: the settings give the same ones again.
        return {**super().export_memory(), "batches": [each.model_dump() for each in self._batches]}

    def import_memory(self, memory: Mapping[str, Any]) -> None:
        read = self.checked(memory, _IlcMemory)
        count = len(self.intervals)
        if any({len(each.inputs), len(each.outputs)} != {count} for each in read.batches):
            raise ValueError(f"it is damaged: each of its batches must have {count} intervals")
        self.profile = read.profile
        self._batches = deque(read.batches, BATCHES_KEPT)

    def _new_statistics(self) -> IntervalStatistics:
        settings = self.settings
        return IntervalStatistics(self.intervals, settings.measurement, settings.reference)

    def _observe(self, sample: Sample) -> None:
        if (tag := self.settings.achieved) is not None:
            achieved = sample.measurements[tag]
        else:
            achieved = self.profile[min(self.intervals.passed(sample.time), len(self.profile) - 1)]
        self._statistics.add(sample, achieved)

    def _simulate_history(self) -> list[_IlcBatch]:
        """Simulate batches around the initial profile, and then one on that profile."""
        settings = self.settings
        shape = (_SIMULATED_PER_INTERVAL * settings.intervals, settings.intervals)
        offsets = np.random.default_rng(settings.seed).uniform(-1, 1, shape) * settings.excitation
        profiles = np.vstack((self._initial + offsets, self._initial))
        setup = (self._model, self._model_actuator.tag, settings.measurement, self.intervals.edges)
        return [
            _IlcBatch(inputs=profile, outputs=run_profile(*setup, profile))
            for profile in profiles.clip(*self._model_actuator.range).tolist()
        ]

    def _next_profile(self) -> list[float]:
        settings = self.settings
        records = [*self._simulated, *self._batches]
        inputs = np.array([each.inputs for each in records])
        outputs = np.array([each.outputs for each in records])
        sensitivity = fit_sensitivity(
            inputs, outputs, len(self._simulated), settings.forgetting_factor
        )
        achieved = inputs[-1]
        lowest, highest = ((limit - achieved).clip(*settings.step_limits) for limit in self.limits)
        error = np.array(self._statistics.errors)
        step = best_step(sensitivity, error, self._weights, settings.step_weight, lowest, highest)
        return [float(value) for value in (achieved + step).clip(*self.limits)]
