"""Runs one scenario to its end: in this process, or as processes over OPC UA."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from plantloop.core.errors import PlantloopError, ScenarioError
from plantloop.core.logs import open_log
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.runtime.in_process import check_in_process
from plantloop.runtime.result import Result, RunError
from plantloop.runtime.simulate import simulate
from plantloop.runtime.supervisor import RunCallbacks, Supervisor
from plantloop.scenario.loading import Scenario, load_scenario

Case = Mapping[str, Any]

# Lockstep without controllers would wait for a client to step it. A realtime plant that nobody
# answers has no deadline to miss, and gives the same numbers at any speed.
_UNPACED = [("clock.mode", "realtime"), ("clock.speed", 1e12)]


def load_case(case: Case) -> Scenario:
    """Load a scenario that has an end and no hardware, or raise ScenarioError."""
    if isinstance(plant := case.get("plant"), Mapping) and plant.get("source") in ("rig", "opcua"):
        problem = "a sweep refuses hardware; to use its model, add --set plant.source=model"
        raise ScenarioError(problem, "plant.source")
    scenario = load_scenario(case)
    if scenario.plan.total_samples is None:
        raise ScenarioError("is needed, as every case must end", "clock.duration")
    check_in_process(scenario, in_memory=True)
    return scenario


def run_in_process(case: Case) -> Result:
    """Return a scenario's samples, also if the run failed."""
    try:
        return simulate(case)
    except RunError as error:
        return error.result


def run_over_opcua(case: Case, path: Path) -> Result:
    """Run a scenario in lockstep as a server and its controllers, into a new run folder.

    Raises:
        KeyboardInterrupt: A stop signal came. Every process has ended.
        PlantloopError: The server ended before it had a record.
    """
    clock = [("clock.mode", "lockstep")] if case.get("controllers") else _UNPACED
    scenario = replace(load_scenario(case, [*clock, ("server", None)]), origin=path.name)
    folder = RunFolder.create(path, scenario)
    with open_log(folder.log("launcher")) as log:
        supervisor = Supervisor(scenario, folder, log, RunCallbacks(output=log.info))
        outcome = supervisor.run()
    if supervisor.signalled or outcome.status == "interrupted":
        raise KeyboardInterrupt
    if not folder.record.exists():
        raise PlantloopError(outcome.reason)
    return Result(replace(read_run(folder.record), outcome=outcome))
