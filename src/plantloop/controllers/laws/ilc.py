"""Constrained batch-to-batch iterative learning control."""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from plantloop.controllers.ilc.batch_simulator import BatchSimulator, ModelSettings
from plantloop.controllers.ilc.interval_statistics import IntervalStatistics
from plantloop.controllers.ilc.profile_law import (
    MAX_INTERVALS,
    ProfileLaw,
    ProfileMemory,
    ProfileSettings,
)
from plantloop.controllers.ilc.update import best_step, fit_sensitivity
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Positive, Settings, Span

# A settled campaign varies only by noise, which says nothing about gradients. With no more real
# batches than this, the simulated ones never age out of the fit, and the memory stays small.
BATCHES_KEPT = 12
_SIMULATED_PER_INTERVAL = 2

_Moderate = Annotated[float, Field(gt=-1e100, lt=1e100)]  # its square must not overflow


class IlcSettings(ModelSettings, ProfileSettings):
    """The learning, beside the profile and the nominal model.

    Attributes:
        achieved: The measurement that tells what the profile really was, where a lower
            controller follows it. Without it the profile counts as achieved.
        excitation: How far the simulated batches stray from ``initial``, either way.
        seed: Seeds those batches.
        forgetting_factor: The weight of a batch in the fit, relative to the next.
        output_weights: Q, on the squared error: one value, or one for each interval.
        step_weight: R, on the squared change of the profile.
        step_limits: ``[low, high]`` for the change from one batch to the next.
    """

    intervals: Annotated[int, Field(ge=1, le=MAX_INTERVALS)]
    achieved: str | None = None
    excitation: Positive
    seed: Annotated[int, Field(ge=0)] = 0
    forgetting_factor: Annotated[float, Field(ge=0.5, le=1)] = 0.9
    output_weights: list[NonNegative] = Field(default_factory=lambda: [1.0])
    step_weight: Positive
    step_limits: Span = Field(default_factory=lambda: [-math.inf, math.inf])


class _IlcBatch(Settings):
    """The mean input over each interval, and the output at its end."""

    inputs: list[_Moderate]
    outputs: list[_Moderate]


class _IlcMemory(ProfileMemory):
    batches: Annotated[list[_IlcBatch], Field(max_length=BATCHES_KEPT)]


class Ilc(ProfileLaw):
    """Constrained batch-to-batch ILC with an adaptive time-varying model (Gupta et al. 2022).

    After each complete batch it fits the product's sensitivity to the profile, from simulated and
    real batches. The next profile is the one achieved, plus the bounded step that the fit expects
    to leave the least error. ``batch_to_batch.update`` has the equations.
    """

    Settings = IlcSettings
    settings: IlcSettings

    def __init__(self, settings: IlcSettings, context: Context) -> None:
        super().__init__(settings, context)
        if not settings.step_limits[0] <= 0 <= settings.step_limits[1]:
            raise ScenarioError("must include 0, or the profile could never rest", "step_limits")
        self._weights = np.array(self.for_each_interval(settings.output_weights, "output_weights"))
        if not self._weights.any():
            raise ScenarioError("must not all be 0", "output_weights")
        self._initial = np.array(self.profile)
        self._simulator = BatchSimulator(settings, settings.output, settings.measurement)
        low, high = self._simulator.range
        if self._initial.min() < low or self._initial.max() > high:
            raise ScenarioError(f"is outside the model's range, {low:g} to {high:g}", "initial")
        self._simulated: list[_IlcBatch] = []
        self._batches: deque[_IlcBatch] = deque(maxlen=BATCHES_KEPT)
        self._tally = self._new_tally()

    @classmethod
    def wiring(cls, settings: ProfileSettings) -> Wiring:
        assert isinstance(settings, IlcSettings)
        wiring = super().wiring(settings)
        if settings.achieved in (None, settings.measurement):
            return wiring
        return replace(wiring, measurements=[settings.measurement, settings.achieved])

    def prepare(self, batch: int) -> Mapping[str, Iterable[Sequence[float]]]:
        self._simulated = self._simulated or self._simulate_history()
        self._tally = self._new_tally()
        return super().prepare(batch)

    def step(self, sample: Sample) -> Mapping[str, float]:
        self._observe(sample)
        return super().step(sample)

    def end_batch(self, sample: Sample, complete: bool) -> None:
        if not complete:
            self.note("the batch was not complete, so nothing is learnt from it")
            return
        self._observe(sample)
        if (achieved := self._tally.mean_inputs()) is None:
            self.note("a whole interval went by unseen, so nothing is learnt from this batch")
            return
        self._batches.append(_IlcBatch(inputs=achieved, outputs=self._tally.outputs))
        self.profile = self._next_profile()

    def export_memory(self) -> Mapping[str, Any]:
        # The simulated batches are left out: the settings give the same ones again.
        return {**super().export_memory(), "batches": [each.model_dump() for each in self._batches]}

    def import_memory(self, memory: Mapping[str, Any]) -> None:
        read, count = self.checked(memory, _IlcMemory), len(self.intervals)
        if any({len(each.inputs), len(each.outputs)} != {count} for each in read.batches):
            raise ValueError(f"it is damaged: each of its batches must have {count} intervals")
        self.profile, self._batches = read.profile, deque(read.batches, BATCHES_KEPT)

    def _new_tally(self) -> IntervalStatistics:
        return IntervalStatistics(
            self.intervals, self.settings.measurement, self.settings.reference
        )

    def _observe(self, sample: Sample) -> None:
        if (tag := self.settings.achieved) is not None:
            achieved = sample.measurements[tag]
        else:
            achieved = self.profile[min(self.intervals.passed(sample.time), len(self.profile) - 1)]
        self._tally.add(sample, achieved)

    def _simulate_history(self) -> list[_IlcBatch]:
        """Return batches of the nominal model around the initial profile, and last on it."""
        settings, count = self.settings, len(self.intervals)
        shape = (_SIMULATED_PER_INTERVAL * count, count)
        strays = np.random.default_rng(settings.seed).uniform(-1, 1, shape) * settings.excitation
        profiles = np.vstack((self._initial + strays, self._initial)).clip(*self._simulator.range)
        return [
            _IlcBatch(inputs=profile, outputs=self._simulator.run(self.intervals, profile))
            for profile in profiles.tolist()
        ]

    def _next_profile(self) -> list[float]:
        settings, records = self.settings, [*self._simulated, *self._batches]
        inputs = np.array([each.inputs for each in records])
        outputs = np.array([each.outputs for each in records])
        sensitivity = fit_sensitivity(
            inputs, outputs, len(self._simulated), settings.forgetting_factor
        )
        achieved = inputs[-1]
        lowest, highest = ((limit - achieved).clip(*settings.step_limits) for limit in self.limits)
        error = np.array(self._tally.errors)
        step = best_step(sensitivity, error, self._weights, settings.step_weight, lowest, highest)
        return [float(value) for value in (achieved + step).clip(*self.limits)]
