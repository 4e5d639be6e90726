"""Reads from a run folder what a new server needs to go on with its run."""

import numpy as np

from plantloop.errors import InputError
from plantloop.plant_server.engine.journal import Counts, columns
from plantloop.plant_server.engine.resumption import Resumption
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import Scenario
from plantloop.scenario.wiring import read_memory


def read_resumption(folder: RunFolder, scenario: Scenario) -> Resumption:
    """Return where the record ends.

    Raises:
        InputError: The run is over, or its files are damaged or do not fit together.
    """
    run, plan = read_run(folder.record), scenario.plan
    if list(run.header.columns) != columns(plan) or run.header.sample_time != plan.sample_time:
        raise InputError(f"{folder.scenario} no longer fits the record beside it")
    batch, rows = max(run.batch_rows().items(), default=(1, slice(0, 0)))
    if plan.moves is not None and plan.moves in run.sample[rows]:
        batch, rows = batch + 1, slice(0, 0)
    # A full disk may have cost rows. Over such a gap the inputs are taken as held.
    recorded = run.sample[rows]
    samples = np.arange(recorded.max(initial=-1) + 1)
    places = (np.searchsorted(recorded, samples, side="right") - 1).clip(0)
    if batch > plan.batches:
        raise InputError(f"the run in {folder.path} has all its samples; there is none to resume")

    tripped = ""
    for event in run.events:
        if event.kind in ("trip", "reset"):
            cause = event.message.removeprefix("tripped: ").rpartition(";")[0]
            tripped = cause if event.kind == "trip" else ""
    inputs = {
        column.tag: run.values(column)[rows]
        for column in run.header.columns
        if column.kind in ("actuator", "disturbance", "setpoint")
    }
    return Resumption(
        batch=batch,
        rows=({tag: float(values[place]) for tag, values in inputs.items()} for place in places),
        samples=len(run.table),
        wall_time=float(run.timing("wall_time").max(initial=0)),
        tripped=tripped,
        counts={name: Counts(**counts) for name, counts in run.counts.items()},
        memories={
            name: read_memory(folder.memory(name), controller.table["law"])
            for name, controller in scenario.controllers.items()
            if folder.memory(name).exists()
        },
    )
