"""Runs a study's scenarios: one at a time, each in-process or as processes over OPC UA."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from plantloop.launch.launcher import Launcher, Watcher
from plantloop.logs import open_log
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import load_scenario
from plantloop.simulation.result import Result, RunError
from plantloop.simulation.simulate import simulate

Case = Mapping[str, Any]

# Lockstep without controllers would wait for a client to step it. A realtime plant that nobody
# answers has no deadline to miss, and gives the same numbers at any speed.
_UNPACED = [("clock.mode", "realtime"), ("clock.speed", 1e12)]


def run_in_process(case: Case) -> Result:
    """Return a scenario's samples, also if the run failed."""
    try:
        return simulate(case)
    except RunError as error:
        return error.result


class _Launcher(Launcher):
    """Remembers a stop signal, even one that comes too late to change the run's outcome."""

    signalled = False

    def _post(self, source: str | None, message: dict[str, Any]) -> None:
        self.signalled |= "signal" in message
        super()._post(source, message)


def run_over_opcua(case: Case, path: Path) -> Result:
    """Run a scenario in lockstep as a server and its controllers, into a new run folder.

    Raises:
        KeyboardInterrupt: A stop signal came. Every process has ended.
    """
    clock = [("clock.mode", "lockstep")] if case.get("controllers") else _UNPACED
    scenario = replace(load_scenario(case, clock), origin=path.name)
    folder = RunFolder.create(path, scenario)
    with open_log(folder.log("launcher")) as log:
        watcher = Watcher(listening=lambda _: None, progress=lambda _: None, output=log.info)
        launcher = _Launcher(scenario, folder, log, watcher)
        outcome = launcher.run(Endpoint("127.0.0.1", 0))
    if launcher.signalled or outcome.status == "interrupted":
        raise KeyboardInterrupt
    return Result(replace(read_run(folder.record), outcome=outcome))


@dataclass(frozen=True)
class SerialLab:
    """A lab that runs one scenario after another.

    Attributes:
        opcua_folder: Where each run over OPC UA gets its run folder. None runs in-process.
        starting: Is told each case's name before it runs.
        finished: Is told each case's name and result.
    """

    opcua_folder: Path | None = None
    starting: Callable[[str], None] = lambda _: None
    finished: Callable[[str, Result], None] = lambda _, __: None

    def run(self, cases: Mapping[str, Case]) -> dict[str, Result]:
        results = {}
        for name, case in cases.items():
            self.starting(name)
            if self.opcua_folder is None:
                results[name] = run_in_process(case)
            else:
                results[name] = run_over_opcua(case, _free_place(self.opcua_folder, name))
            self.finished(name, results[name])
        return results


def _free_place(parent: Path, name: str) -> Path:
    stem = re.sub(r"\W+", "-", name).strip("-")[:60]
    places = (parent / (stem if count == 1 else f"{stem}-{count}") for count in itertools.count(1))
    return next(place for place in places if not place.exists())
