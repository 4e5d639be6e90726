"""A step test."""

from bisect import bisect_right
from itertools import pairwise

from pydantic import Field, field_validator

from plantloop.controllers.excitation.open_loop import Excitation, ExcitationSettings
from plantloop.core.plan import Context


class StepsSettings(ExcitationSettings):
    """The steps.

    Attributes:
        steps: ``[[time, value], ...]``, in seconds after the settling time. Each value is held
            until the next.
    """

    steps: list[list[float]] = Field(default_factory=list)

    @field_validator("steps")
    @classmethod
    def _in_order(cls, steps: list[list[float]]) -> list[list[float]]:
        if any(len(step) != 2 for step in steps):
            raise ValueError("must be [[time, value], ...]")
        times = [time for time, _ in steps]
        if min(times, default=0) < 0 or any(later <= time for time, later in pairwise(times)):
            raise ValueError("the times must rise, from 0 or more")
        return steps


class Steps(Excitation):
    """Steps at given times, for identification; without any, it holds an actuator still."""

    Settings = StepsSettings
    settings: StepsSettings

    def __init__(self, settings: StepsSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._times = [time for time, _ in settings.steps]
        self._values = [settings.base, *(value for _, value in settings.steps)]
        self._check_values(self._values, "steps")

    def _signal(self, elapsed: float) -> float:
        return self._values[bisect_right(self._times, elapsed)]
