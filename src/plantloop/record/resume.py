"""Reads from a run folder the state that a new server needs to resume the run."""

import json
from collections.abc import Sequence
from typing import cast

import numpy as np

from plantloop.core.errors import InputError
from plantloop.core.plan import Source
from plantloop.plant_server.engine.records import ControllerCounters, RunEvent, columns
from plantloop.plant_server.engine.resume import OperatorState, ResumeState
from plantloop.record.database import read_run, reading
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import Scenario
from plantloop.scenario.wiring import read_memory


def read_resume_state(folder: RunFolder, scenario: Scenario) -> ResumeState:
    """Return the state at the end of the record.

    Raises:
        InputError: The run is over, or its files are damaged or do not fit together.
    """
    run = read_run(folder.record)
    plan = scenario.plan
    mismatch = f"{folder.scenario} no longer fits the record beside it"
    if list(run.header.columns) != columns(plan) or run.header.sample_time != plan.sample_time:
        raise InputError(mismatch)
    batch, rows = max(run.batch_rows().items(), default=(1, slice(0, 0)))
    if run.is_last_sample(plan.moves)[rows].any():
        batch = batch + 1
        rows = slice(0, 0)
    # A full disk may have cost rows. Over such a gap the inputs are taken as held.
    recorded = run.sample[rows]
    samples = np.arange(recorded.max(initial=-1) + 1)
    places = (np.searchsorted(recorded, samples, side="right") - 1).clip(0)
    if batch > plan.batches:
        raise InputError(f"the run in {folder.path} has all its samples; there is none to resume")

    swaps = {
        event.sample if event.batch == batch else 0: cast(Source, event.subject)
        for event in run.events
        if event.kind == "swapped"
    }
    use = _last_of(run.events, "opened", "swapped", "left_safe")
    take_overs = [event.subject for event in run.events if event.kind == "took_over"]
    operator = _read_operator_state(folder)
    named = {*take_overs, *operator.manual, operator.hand_over} - {None}
    steps = {event.subject for event in run.events if event.kind == "step"}
    if not (named <= scenario.controllers.keys() and steps <= {s.name for s in plan.sequence}):
        raise InputError(mismatch)
    inputs = {
        column.tag: run.values(column)[rows]
        for column in run.header.columns
        if column.kind in ("actuator", "disturbance", "setpoint")
    }
    return ResumeState(
        batch=batch,
        rows=({tag: float(values[place]) for tag, values in inputs.items()} for place in places),
        samples=len(run.table),
        wall_time=float(run.timing("wall_time").max(initial=0)),
        trip_cause=_trip_cause(run.events),
        counts={name: ControllerCounters(**counts) for name, counts in run.counts.items()},
        memories={
            name: read_memory(folder.memory(name), controller.table["law"])
            for name, controller in scenario.controllers.items()
            if folder.memory(name).exists()
        },
        swaps=swaps,
        hardware_in_use=plan.source != "model" if use is None else use.kind != "left_safe",
        take_overs=take_overs,
        operator=operator,
        events=run.events,
    )


def _last_of(events: Sequence[RunEvent], *kinds: str) -> RunEvent | None:
    return next((event for event in reversed(events) if event.kind in kinds), None)


def _trip_cause(events: Sequence[RunEvent]) -> str | None:
    event = _last_of(events, "trip", "reset")
    if event is None or event.kind == "reset":
        return None
    return event.message.removeprefix("tripped: ").rpartition(";")[0] or event.message


def _read_operator_state(folder: RunFolder) -> OperatorState:
    with reading(folder.record) as connection:
        stored = connection.execute("SELECT value FROM run WHERE key = 'operator'").fetchone()
        return OperatorState() if stored is None else OperatorState(**json.loads(stored[0]))
