"""The parts of a plan that rest on expressions: computed values, guards, alarms and steps.

Every time is in simulated seconds.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from plantloop.core.expressions.expression import Expression, Side

Priority = Literal["high", "low"]

STEP_TIME = "step_time"
"""The name under which expressions read the time in the present step."""


@dataclass(frozen=True)
class ComputedMeasurement:
    """A measurement that is an expression's value, after a first-order lag of ``filter``."""

    tag: str
    expression: Expression
    filter: float = 0.0


@dataclass(frozen=True)
class ConditionTrip:
    """A trip once a condition has lasted for ``delay``. ``name`` may be empty."""

    when: Expression
    delay: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class RunawayGuard:
    """A trip if an actuator stays at its limit, and a measurement does not follow.

    Attributes:
        within: The time in which the measurement must move by ``change``.
        change: In the measurement's unit; negative if it must fall.
        side: The side of ``limit`` on which the actuator counts as at its limit.
        limit: None stands for the high limit of the law in charge, or else of the range.
    """

    measurement: str
    actuator: str
    within: float
    change: float
    side: Side = "above"
    limit: float | None = None


@dataclass(frozen=True)
class InterlockRule:
    """Actuators that are at their safe values while a condition holds, after ``delay``."""

    when: Expression
    actuators: Sequence[str]
    delay: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class AlarmRule:
    """An alarm once a condition has lasted for ``delay``."""

    name: str
    when: Expression
    delay: float = 0.0
    priority: Priority = "high"


@dataclass(frozen=True)
class SequenceStep:
    """One step of the sequence. It has either ``until`` or ``duration``.

    Attributes:
        values: The set points, actuators and disturbances that it sets as it begins.
        manual: The controllers that it puts in manual before that.
        automatic: The controllers that it puts in automatic.
        timeout: The time after which it trips the plant, if it has not ended.
    """

    name: str
    values: Mapping[str, float] = field(default_factory=dict)
    manual: Sequence[str] = ()
    automatic: Sequence[str] = ()
    until: Expression | None = None
    duration: float | None = None
    timeout: float | None = None

    @property
    def longest(self) -> float | None:
        """The time by which it has ended or tripped, if there is one."""
        return self.duration or self.timeout


class ProtectionLimit(NamedTuple):
    """A value of a measurement beyond which a trip, an alarm or an interlock acts."""

    tag: str
    value: float
    side: Side
    kind: Literal["trip", "alarm", "interlock"]
    name: str = ""
