"""Brings a new engine to where the record of an earlier one ends."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from plantloop.plant_server.engine.journal import Counts
from plantloop.plant_server.engine.plan import Plan
from plantloop.plant_server.engine.process import Process
from plantloop.plant_server.engine.timetable import Timetable


@dataclass(frozen=True)
class Resumption:
    """Where a run had got to.

    Attributes:
        batch: The batch to go on with.
        rows: The recorded values of the writable tags at each sample of that batch so far.
        samples: The number of samples in the whole record.
        wall_time: The wall time of the last of them.
        tripped: Why the plant was tripped at the end, or "".
        counts: Each controller's counts.
        memories: What each learning controller had learnt, as JSON.
    """

    batch: int = 1
    rows: Iterable[Mapping[str, float]] = ()
    samples: int = 0
    wall_time: float = 0.0
    tripped: str = ""
    counts: Mapping[str, Counts] = field(default_factory=dict)
    memories: Mapping[str, str] = field(default_factory=dict)


def replay(
    plan: Plan, process: Process, timetable: Timetable, rows: Iterable[Mapping[str, float]]
) -> None:
    """Go from sample 0 to the sample after the rows, recording nothing.

    A model is driven by the recorded inputs, and so regains its state, noise and faults included.
    Hardware only gets its set points back.
    """
    emit, process.emit = process.emit, lambda _: None
    setpoints: dict[str, float] = {}
    for row in rows:
        values = {tag: value for tag, value in row.items() if not math.isnan(value)}
        setpoints = {tag: values.pop(tag) for tag in plan.setpoints}
        for change in timetable.take_due():
            process.set({tag: value for tag, value in change.values.items() if tag in setpoints})
            if change.fault is not None and not process.on_hardware:
                process.inject(change.fault)
        if process.on_hardware:
            process.sample += 1
        else:
            process.measure()
            process.set(values)
            process.advance()
    delayed = {tag for tag, signal in plan.measurements.items() if signal.delay}
    constant = (tag for tag in setpoints if not process.profile(tag) and tag not in delayed)
    process.set({tag: setpoints[tag] for tag in constant})
    process.recent_events.clear()
    process.emit = emit
