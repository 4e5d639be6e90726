"""The tables of computed values, guards, alarms and steps. docs/protection.md describes them."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from plantloop.core.settings import Settings, Span

MAX_NAME_CHARACTERS = 80
MAX_SECONDS = 1e15


def _name(name: str) -> str:
    name = " ".join(name.split())
    if not 0 < len(name) <= MAX_NAME_CHARACTERS or not name.isprintable():
        raise ValueError(f"must be 1 to {MAX_NAME_CHARACTERS} printable characters")
    return name


_Name = Annotated[str, AfterValidator(_name)]
_Delay = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
_Seconds = Annotated[float, Field(gt=0, le=MAX_SECONDS)]


class ComputedTable(Settings):
    """``[computed.<tag>]``."""

    expression: str
    unit: str | None = None
    range: Span | None = None
    filter: _Delay = 0


class TripTable(Settings):
    """``[[safety.trips]]``."""

    name: _Name | None = None
    measurement: str | None = None
    above: float | None = None
    below: float | None = None
    when: str | None = None
    delay: _Delay = 0

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        has_limit = self.above is not None or self.below is not None
        if self.when is not None:
            if has_limit or self.measurement is not None:
                raise ValueError("has a condition, when, so it takes no measurement or limit")
        elif self.measurement is None:
            raise ValueError("needs a measurement with a limit, or a condition, when")
        elif not has_limit:
            raise ValueError("needs a limit: above, below or both")
        elif self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError("would always trip: below must be less than above")
        return self


class RunawayTable(Settings):
    """``[[safety.runaway]]``."""

    measurement: str
    actuator: str
    within: _Seconds
    change: float
    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.change == 0:
            raise ValueError("needs a change other than 0: positive to heat, negative to cool")
        if self.above is not None and self.below is not None:
            raise ValueError("watches one limit of its actuator; give above or below, not both")
        return self


class InterlockTable(Settings):
    """``[[safety.interlocks]]``."""

    name: _Name | None = None
    when: str
    actuators: list[str]
    delay: _Delay = 0

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.actuators:
            raise ValueError("holds nothing; name at least one of the actuators")
        return self


class AlarmTable(Settings):
    """``[[alarms]]``."""

    name: _Name
    when: str
    delay: _Delay = 0
    priority: Literal["high", "low"] = "high"


class StepTable(Settings):
    """``[[sequence]]``."""

    name: _Name
    setpoints: dict[str, float] = Field(default_factory=dict)
    disturbances: dict[str, float] = Field(default_factory=dict)
    actuators: dict[str, float] = Field(default_factory=dict)
    manual: list[str] = Field(default_factory=list)
    automatic: list[str] = Field(default_factory=list)
    until: str | None = None
    duration: _Seconds | None = None
    timeout: _Seconds | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if self.until is None and self.duration is None:
            raise ValueError("needs either a condition, until, or a duration")
        if self.until is not None and self.duration is not None:
            advice = "give a timeout, or use step_time in the condition"
            raise ValueError(f"has both until and a duration; {advice}")
        if self.duration is not None and self.timeout is not None and self.timeout <= self.duration:
            raise ValueError("would always trip: its timeout must be longer than its duration")
        if both := [name for name in self.manual if name in self.automatic]:
            raise ValueError(f"puts controller '{both[0]}' in both manual and automatic")
        return self
