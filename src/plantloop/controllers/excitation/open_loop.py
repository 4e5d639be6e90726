"""The base of the excitation laws: a base level, a settling time at it, and then a signal."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from plantloop.controllers.common.limits import check_in_range
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import NonNegative, Settings, Span


class ExcitationSettings(Settings):
    """One input of an experiment.

    Attributes:
        actuator: The actuator, or the set point of a closed loop, that the law writes.
        base: Its value at the operating point. It is stated, because hardware starts at its safe
            values.
        settling_time: Seconds at ``base`` before the signal begins.
        batch: The one batch that has the signal; the others stay at ``base``. By default, all.
    """

    actuator: str
    base: float
    settling_time: NonNegative = 0
    batch: Annotated[int, Field(ge=1)] | None = None


class SwitchingSettings(ExcitationSettings):
    """One input whose signal switches within ``limits``, which is ``[low, high]``."""

    limits: Span

    @model_validator(mode="after")
    def _surrounds_the_base(self) -> Self:
        if not self.limits[0] <= self.base <= self.limits[1]:
            raise ValueError("base must lie within limits")
        return self


class Excitation(Law):
    """An open-loop signal. It depends on the time alone, so a missed sample does not shift it."""

    settings: ExcitationSettings

    def __init__(self, settings: ExcitationSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._check_values([settings.base], "base")
        if settings.batch is not None and settings.batch > context.batches:
            raise ScenarioError(f"never comes, as clock.batches is {context.batches}", "batch")
        if context.duration is not None and settings.settling_time >= context.duration:
            problem = f"leaves no time for the signal, as clock.duration is {context.duration:g} s"
            raise ScenarioError(problem, "settling_time")

    @classmethod
    def wiring(cls, settings: ExcitationSettings) -> Wiring:
        return Wiring(writes=[settings.actuator])

    def step(self, sample: Sample) -> Mapping[str, float]:
        settings = self.settings
        # A little ahead, so that rounding in k·Ts never puts a switch one sample late.
        elapsed = sample.time - settings.settling_time + 1e-6 * self.context.sample_time
        active = elapsed >= 0 and settings.batch in (None, sample.batch)
        return {settings.actuator: self._signal(elapsed) if active else settings.base}

    @abstractmethod
    def _signal(self, elapsed: float) -> float:
        """Return the value ``elapsed`` seconds after the settling time."""

    def _check_values(self, values: Sequence[float], key: str) -> None:
        if not all(map(math.isfinite, values)):
            raise ScenarioError("must be finite", key)
        check_in_range(self.context.outputs[self.settings.actuator], values, key)

    def _check_hold_time(self, seconds: float, key: str) -> None:
        if seconds < (period := self.context.sample_time) * (1 - 1e-9):
            raise ScenarioError(f"must be at least one sample, {period:g} s", key)
