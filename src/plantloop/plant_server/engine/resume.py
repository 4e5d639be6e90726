"""Brings a new engine to where the record of an earlier one ends."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from plantloop.core.plan import Plan, ScheduledEvent, Source
from plantloop.plant_server.engine.clock import SampleClock
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.engine.records import ControllerCounters, RunEvent
from plantloop.plant_server.engine.sample_logic import SampleLogic
from plantloop.plant_server.engine.sequencer import StepProgress


@dataclass(frozen=True)
class OperatorState:
    """The operators' changes to a run that its rows and events do not hold. It is stored.

    Attributes:
        batch: The batch to which ``overrides`` belong.
        overrides: The sample and value of a client's last write to each tag.
        manual: The controllers that are in manual.
        hand_over: The standby that is to take over as soon as it can.
        period: The wall seconds per sample, if the clock has any.
        paused: Whether the clock is paused.
        step: The fields of the sequence's ``StepProgress`` in that batch.
    """

    batch: int = 1
    overrides: Mapping[str, tuple[int, float]] = field(default_factory=dict)
    manual: Sequence[str] = ()
    hand_over: str | None = None
    period: float | None = None
    paused: bool = False
    step: Sequence[int] = ()


@dataclass(frozen=True)
class ResumeState:
    """The state of a run at the end of its record.

    Attributes:
        batch: The batch to go on with.
        rows: The recorded values of the writable tags at each sample of that batch so far.
        samples: The number of samples in the whole record.
        wall_time: The wall time of the last of them.
        trip_cause: Why the plant was tripped at the end, if it was.
        counts: Each controller's counts.
        memories: The memory of each learning controller, as JSON.
        swaps: The source from each of these samples of the batch on; before them, the plan's.
        hardware_in_use: Whether hardware was opened, and not confirmed safe after that.
        take_overs: The controllers that took over, in their order.
        operator: The operators' other changes.
        events: The record's events, which tell of alarms, steps and conditions that were met.
    """

    batch: int = 1
    rows: Iterable[Mapping[str, float]] = ()
    samples: int = 0
    wall_time: float = 0.0
    trip_cause: str | None = None
    counts: Mapping[str, ControllerCounters] = field(default_factory=dict)
    memories: Mapping[str, str] = field(default_factory=dict)
    swaps: Mapping[int, Source] = field(default_factory=dict)
    hardware_in_use: bool = False
    take_overs: Sequence[str] = ()
    operator: OperatorState = field(default_factory=OperatorState)
    events: Sequence[RunEvent] = ()

    def source(self, plan: Plan) -> Source:
        """Return the source that was the plant at the end."""
        return self.swaps[max(self.swaps)] if self.swaps else plan.source


def replay(plan: Plan, process: ProcessImage, logic: SampleLogic, earlier: ResumeState) -> None:
    """Go from sample 0 to the sample after the recorded ones, with no hardware attached.

    A model is driven by the recorded inputs for as long as it was the plant or the twin, and so
    regains its state, noise and faults included. So do the windows and delays on a model.
    """
    overrides = earlier.operator.overrides if earlier.operator.batch == earlier.batch else {}
    schedule = logic.schedule
    setpoints: dict[str, float] = {}
    decisions: dict[int, list[RunEvent]] = defaultdict(list)
    for event in earlier.events:
        if event.batch == earlier.batch and event.kind in ("step", "condition"):
            decisions[event.sample].append(event)

    def repeat(change: ScheduledEvent, recorded: Mapping[str, float]) -> None:
        # The record has no value for what is not wired, but the twin needs one. An interlock hides
        # a command too. Any other value that the record lacks was refused, or replaced at once.
        schedule.remember(change.values)
        given = change.values.items()
        process.set(
            {
                tag: value
                for tag, value in given
                if recorded.get(tag, value) == value or tag in process.interlocked
            }
        )
        if change.fault is not None:
            process.inject(change.fault)

    def repeat_decisions(kinds: Sequence[str], recorded: Mapping[str, float]) -> None:
        for event in decisions.get(process.sample, ()):
            if event.kind == "step" in kinds:
                repeat(ScheduledEvent(0, logic.sequencer.repeat(event.subject).values), recorded)
            elif event.kind in kinds and (change := schedule.take_conditional(event.subject)):
                repeat(change, recorded)

    def repeat_override(tag: str) -> None:
        value = overrides[tag][1]
        schedule.override(tag, value)
        if tag not in process.actuators or not process.on_hardware:
            process.set({tag: value})

    for row in earlier.rows:
        if process.sample in earlier.swaps:
            process.sources.switch(earlier.swaps[process.sample], None)
            process.restart_windows()
        values = {tag: value for tag, value in row.items() if not math.isnan(value)}
        setpoints = {tag: values.pop(tag) for tag in plan.setpoints}
        for change in schedule.take_due():
            repeat(change, values)
        # The first step begins before the readings, and any other because of them.
        repeat_decisions(["step"] if process.sample == 0 else [], values)
        if not process.on_hardware:
            logic.repeat_sample()
        repeat_decisions(["condition"] if process.sample == 0 else ["condition", "step"], values)
        for tag, (sample, _) in overrides.items():
            if sample == process.sample:
                repeat_override(tag)
        written = (tag for tag in setpoints if tag in plan.owners and not process.profile(tag))
        values |= {tag: setpoints[tag] for tag in written}
        process.set({tag: value for tag, value in values.items() if tag not in process.interlocked})
        process.advance()
    # A set point's last row may be older than a write to it, and a delayed sensor's is delayed.
    recent = {tag for tag, (sample, _) in overrides.items() if sample >= process.sample - 1}
    delayed = {tag for tag, signal in plan.measurements.items() if signal.delay}
    constant = (tag for tag in setpoints if not process.profile(tag))
    process.set({tag: setpoints[tag] for tag in constant if tag not in recent | delayed})
    for tag, (sample, _) in overrides.items():
        if sample >= process.sample:
            repeat_override(tag)


def restore(
    earlier: ResumeState, ownership: Ownership, logic: SampleLogic, model_clock: SampleClock | None
) -> None:
    """Give the controllers and the alarms their states, and a model's clock its pace."""
    operator = earlier.operator
    ownership.restore(earlier.take_overs, operator.manual, operator.hand_over)
    logic.sequencer.restore(StepProgress(*operator.step if operator.batch == earlier.batch else ()))
    logic.alarms.restore(earlier.events)
    for slot in ownership:
        slot.counts = earlier.counts.get(slot.name, slot.counts)
        slot.memory = earlier.memories.get(slot.name, "")
    if model_clock is not None and model_clock.period is not None:
        model_clock.period = operator.period or model_clock.period
        model_clock.set_paused(operator.paused, 0.0)
