"""The base of the batch-to-batch laws, which apply a profile and change it between batches."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, model_validator

from plantloop.controllers.common.limits import limits_of
from plantloop.controllers.ilc.intervals import BatchIntervals
from plantloop.controllers.memory import parse_memory
from plantloop.core.errors import ScenarioError
from plantloop.core.law import Law, Sample
from plantloop.core.plan import Context, Wiring
from plantloop.core.settings import Settings, Span

MAX_INTERVALS = 100


class ProfileSettings(Settings):
    """A profile, and the product that it is to bring to its reference.

    Attributes:
        measurement: The product's measurement.
        setpoint: Its reference; by default the set point named like the measurement.
        plan: The set point whose whole profile the law publishes before each batch.
        actuator: In place of ``plan``: an actuator that the law writes at each sample.
        initial: The first batch's profile: one value, or one for each interval.
        intervals: The number of values in the profile.
        limits: ``[low, high]`` for the profile; by default the range of what it is written to.
    """

    measurement: str
    setpoint: str | None = None
    plan: str | None = None
    actuator: str | None = None
    initial: list[float]
    intervals: Annotated[int, Field(ge=1, le=MAX_INTERVALS)] = 1
    limits: Span | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_value_serves_every_interval(cls, table: Any) -> Any:
        numbers = {
            key: [table[key]]
            for key in ("initial", "output_weights")
            if isinstance(table, dict) and isinstance(table.get(key), int | float)
        }
        return table | numbers if numbers else table

    @model_validator(mode="after")
    def _has_one_output(self) -> Self:
        if (self.plan is None) == (self.actuator is None):
            raise ValueError("needs either plan (a set point) or actuator, and not both")
        return self

    @property
    def reference(self) -> str:
        """The tag of the product's set point."""
        return self.measurement if self.setpoint is None else self.setpoint

    @property
    def output(self) -> str:
        """The tag that takes the profile."""
        return self.plan or self.actuator or ""


class ProfileMemory(Settings):
    """The next batch's profile, with the tags and intervals that it was learnt for."""

    format: Literal[1] = 1
    measurement: str
    output: str
    edges: list[float]
    profile: list[float]


_Memory = TypeVar("_Memory", bound=ProfileMemory)


class ProfileLaw(Law):
    """Publishes or writes ``profile``, which a subclass changes in ``end_batch``.

    Attributes:
        profile: A value for each interval of the present, or else the next, batch.
        limits: The bounds on each value.
    """

    settings: ProfileSettings

    def __init__(self, settings: ProfileSettings, context: Context) -> None:
        super().__init__(settings, context)
        if context.duration is None:
            raise ScenarioError("works from batch to batch, so clock.duration is needed")
        try:
            self.intervals = BatchIntervals(
                settings.intervals, context.duration, context.sample_time
            )
        except ValueError as error:
            raise ScenarioError(str(error), "intervals") from None
        self.limits = limits_of(context.outputs[settings.output], settings.limits)
        self.profile = self.for_each_interval(settings.initial, "initial")
        if not self._within_limits(self.profile):
            low, high = self.limits
            raise ScenarioError(f"must lie within the limits, {low:g} to {high:g}", "initial")

    @classmethod
    def wiring(cls, settings: ProfileSettings) -> Wiring:
        return Wiring(
            measurements=[settings.measurement],
            setpoints=[settings.reference],
            writes=[] if settings.actuator is None else [settings.actuator],
            plans=[] if settings.plan is None else [settings.plan],
        )

    def for_each_interval(self, values: Sequence[float], key: str) -> list[float]:
        """Return the setting ``key``, with a single value repeated."""
        count = len(self.intervals)
        if len(values) not in (1, count):
            problem = f"has {len(values)} values, but intervals is {count}; give one, or one each"
            raise ScenarioError(problem, key)
        return list(values) * (count // len(values))

    def prepare(self, batch: int) -> Mapping[str, Iterable[Sequence[float]]]:
        plan = self.settings.plan
        return {} if plan is None else {plan: self.intervals.staircase(self.profile)}

    def step(self, sample: Sample) -> Mapping[str, float]:
        tag = self.settings.actuator
        return {} if tag is None else {tag: self.profile[self.intervals.passed(sample.time)]}

    def export_memory(self) -> Mapping[str, Any]:
        return ProfileMemory(
            measurement=self.settings.measurement,
            output=self.settings.output,
            edges=self.intervals.edges,
            profile=self.profile,
        ).model_dump()

    def import_memory(self, memory: Mapping[str, Any]) -> None:
        self.profile = self.checked(memory, ProfileMemory).profile

    def checked(self, memory: Mapping[str, Any], schema: type[_Memory]) -> _Memory:
        """Return the memory if it fits the schema and the settings, or raise ValueError."""
        read = parse_memory(schema, memory, "it is damaged, or another law's")
        settings = self.settings
        edges = self.intervals.edges
        if (read.measurement, read.output) != (settings.measurement, settings.output):
            raise ValueError(
                f"it was learnt for {read.measurement} by {read.output}, "
                f"not for {settings.measurement} by {settings.output}"
            )
        if read.edges != edges or len(read.profile) != len(self.intervals):
            raise ValueError(
                f"its intervals are not these {len(self.intervals)} in {edges[-1]:g} s, "
                f"on samples of {self.context.sample_time:g} s"
            )
        if not self._within_limits(read.profile):
            raise ValueError(
                f"its profile runs from {min(read.profile):g} to {max(read.profile):g}, "
                f"beyond the limits of {self.limits[0]:g} to {self.limits[1]:g}"
            )
        return read

    def _within_limits(self, profile: Sequence[float]) -> bool:
        return self.limits[0] <= min(profile) and max(profile) <= self.limits[1]
