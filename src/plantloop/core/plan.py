"""The plan of a run: a checked scenario, in the engine's own terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from plantloop.core.setpoint_profile import SetpointProfile
from plantloop.core.signals import Signal

Source = Literal["model", "rig", "opcua"]
SOURCE_WORDS = {"model": "the model", "rig": "the rig", "opcua": "the other OPC UA server"}


@dataclass(frozen=True)
class Wiring:
    """The tags that a law reads and writes.

    Attributes:
        measurements: The measurements it reads. It is skipped while one of them is Bad.
        setpoints: The set points it reads.
        writes: The actuators and set points for which it gives a value at each sample.
        plans: The set points for which it publishes a profile before each batch.
    """

    measurements: Sequence[str] = ()
    setpoints: Sequence[str] = ()
    writes: Sequence[str] = ()
    plans: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("measurements", "setpoints", "writes", "plans"):
            tags = getattr(self, name)
            if isinstance(tags, str):
                raise TypeError(f"Wiring's {name} must be a list of tags, such as [{tags!r}]")
            object.__setattr__(self, name, tuple(tags))

    @property
    def owned(self) -> tuple[str, ...]:
        return (*self.writes, *self.plans)


@dataclass(frozen=True)
class Context:
    """The facts of the run that a law may know: no parameters, disturbances or true values.

    Attributes:
        sample_time: Simulated seconds between the law's own samples.
        duration: The length of a batch, s, or None for a run without end.
        batches: The number of batches.
        measurements: The signals that the law reads, by tag.
        outputs: The actuators and set points that the law owns, by tag.
    """

    sample_time: float
    duration: float | None
    batches: int
    measurements: Mapping[str, Signal]
    outputs: Mapping[str, Signal]


@dataclass(frozen=True)
class ControllerPlan:
    """A controller.

    Attributes:
        every: It is due on each such sample.
        standby: It starts out following the controllers that own its tags.
        joins_mid_batch: Whether its law can take charge after sample 0.
    """

    name: str
    wiring: Wiring
    every: int = 1
    standby: bool = False
    joins_mid_batch: bool = True


@dataclass(frozen=True)
class InjectedFault:
    """A fault that the scenario brings about.

    Attributes:
        target: The kind of thing that is at fault.
        subject: The tag or the controller; for the virtual rig, its own words for the fault.
        kind: The kind of fault, as docs/faults.md lists.
        size: In the tag's unit, per second for a drift; seconds for a delay.
        probability: The share of samples on which it acts.
        duration: Simulated seconds. It ends with the batch at the latest.
    """

    target: Literal["measurement", "actuator", "controller", "rig"]
    subject: str
    kind: str
    size: float = 0.0
    probability: float = 1.0
    duration: float = math.inf


@dataclass(frozen=True)
class ScheduledEvent:
    """New values and a fault, ``at`` seconds into each batch from ``from_batch`` on."""

    at: float
    values: Mapping[str, float]
    from_batch: int = 1
    fault: InjectedFault | None = None


@dataclass(frozen=True)
class TripLimit:
    """Limits on a measurement, beyond which every actuator goes to its safe value."""

    measurement: str
    above: float | None = None
    below: float | None = None


@dataclass(frozen=True)
class Plan:
    """One run.

    Attributes:
        signals: The plant's signals and the scenario's set points.
        sample_time: Simulated seconds per sample.
        moves: N, where a batch has samples 0..N; None for a run without end.
        batches: The number of batches.
        speed: Simulated seconds per wall second, or None for lockstep.
        setpoints: The value or profile with which each set point starts a batch.
        controllers: In scenario order, which settles every tie.
        changes: The scenario's events, in scenario order.
        trips: The scenario's trips.
        watchdog_samples: Samples in a row without an answer, or with a Bad trip sensor, that
            lead to safe values.
        lockstep_timeout: Wall seconds that lockstep waits for an answer.
        ready_timeout: Wall seconds that the plant waits for the laws around a batch.
        manual_timeout: Wall seconds for which a client's write to an actuator holds on hardware.
        seed: Seeds the sensors' noise and the faults.
        source: The plant with which the run starts.
        twin: Whether the model runs beside hardware, on the same inputs.
    """

    signals: Sequence[Signal]
    sample_time: float
    moves: int | None = None
    batches: int = 1
    speed: float | None = None
    setpoints: Mapping[str, float | SetpointProfile] = field(default_factory=dict)
    controllers: Sequence[ControllerPlan] = ()
    changes: Sequence[ScheduledEvent] = ()
    trips: Sequence[TripLimit] = ()
    watchdog_samples: int = 3
    lockstep_timeout: float = 10.0
    ready_timeout: float = 30.0
    manual_timeout: float = 30.0
    seed: int = 0
    source: Source = "model"
    twin: bool = False

    @cached_property
    def measurements(self) -> dict[str, Signal]:
        return {signal.tag: signal for signal in self.signals if signal.kind == "measurement"}

    @cached_property
    def plant_signals(self) -> list[Signal]:
        """The signals of the model or the hardware itself."""
        return [signal for signal in self.signals if signal.kind != "setpoint"]

    @cached_property
    def writable(self) -> dict[str, Signal]:
        """Actuators, set points and disturbances. A set point may share a measurement's tag."""
        return {signal.tag: signal for signal in self.signals if signal.kind != "measurement"}

    @cached_property
    def owners(self) -> dict[str, str]:
        """The name of the first controller that can own each tag; any other tag is always free."""
        return {tag: each.name for each in self.controllers[::-1] for tag in each.wiring.owned}

    @cached_property
    def faulted(self) -> set[str]:
        """The measurements and actuators into which a fault is injected."""
        faults = [change.fault for change in self.changes if change.fault is not None]
        return {each.subject for each in faults if each.target in ("measurement", "actuator")}

    @property
    def period(self) -> float | None:
        """The wall seconds from one sample to the next, or None in lockstep."""
        return None if self.speed is None else self.sample_time / self.speed

    @property
    def total_samples(self) -> int | None:
        return None if self.moves is None else (self.moves + 1) * self.batches

    def masters(self, controller: ControllerPlan) -> list[str]:
        """Return the controllers that write, at each sample, a set point which this one reads."""
        reads = set(controller.wiring.setpoints)
        return [each.name for each in self.controllers if reads.intersection(each.wiring.writes)]

    def context(self, controller: ControllerPlan) -> Context:
        return Context(
            sample_time=self.sample_time * controller.every,
            duration=None if self.moves is None else self.moves * self.sample_time,
            batches=self.batches,
            measurements={tag: self.measurements[tag] for tag in controller.wiring.measurements},
            outputs={tag: self.writable[tag] for tag in controller.wiring.owned},
        )
