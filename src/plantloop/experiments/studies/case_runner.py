"""Runs a study's scenarios: one after another in this process, or side by side on workers."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from plantloop.core.errors import PlantloopError
from plantloop.experiments.workers.executor import TaskExecutor
from plantloop.experiments.workers.file_bundle import anchored, pack, write_files
from plantloop.experiments.workers.pool import TaskFailure, WorkerTask
from plantloop.experiments.workers.run_case import Case, run_in_process, run_over_opcua
from plantloop.experiments.workers.worker_main import WorkerContext
from plantloop.record.folder import numbered
from plantloop.runtime.result import Result
from plantloop.scenario.document import plain


@dataclass(frozen=True)
class SerialCaseRunner:
    """Runs one scenario after another, in this process.

    Attributes:
        starting: Is called with each case's name before it runs.
    """

    starting: Callable[[str], None] = lambda _: None

    def run(self, cases: Mapping[str, Case]) -> dict[str, Result]:
        results = {}
        for name, case in cases.items():
            self.starting(name)
            results[name] = run_in_process(case)
        return results


@dataclass(frozen=True)
class ParallelCaseRunner:
    """Hands scenarios to workers, as a sweep does.

    Attributes:
        opcua_folder: The parent of the run folders, to run over OPC UA. None runs in-process.
        progressed: Is called with each case's name as it finishes.
        finished: Is called with each case's name and result, in order, when all have finished.
    """

    workers: TaskExecutor
    opcua_folder: Path | None = None
    progressed: Callable[[str], None] = lambda _: None
    finished: Callable[[str, Result], None] = lambda _, __: None

    def run(self, cases: Mapping[str, Case]) -> dict[str, Result]:
        scenarios = {name: anchored(plain(case), Path()) for name, case in cases.items()}
        places: dict[str, Path] = {}
        if self.opcua_folder is not None:
            for name in cases:
                places[name] = _free_place(self.opcua_folder, name, places.values())
        tasks = (
            (name, WorkerTask(_run, (scenario, places[name].name if places else None)))
            for name, scenario in scenarios.items()
        )
        results = {}
        for name, reply in self.workers.run(tasks, pack(scenarios.values())):
            if isinstance(reply, TaskFailure):
                raise PlantloopError(f"the run '{name}' gave no result: {reply.reason}")
            results[name], files = reply
            if files:
                write_files(places[name], files)
            self.progressed(name)
        for name in cases:
            self.finished(name, results[name])
        return {name: results[name] for name in cases}


def _run(job: tuple[Case, str | None], context: WorkerContext) -> tuple[Result, dict[str, bytes]]:
    """Run a case on a worker: over OPC UA if it has a folder name, and return those files."""
    case = context.with_local_paths(job[0])
    name = job[1]
    if name is None:
        return run_in_process(case), {}
    with TemporaryDirectory(dir=context.scratch) as scratch:
        return run_over_opcua(case, Path(scratch, name)), context.collect_files(Path(scratch, name))


def _free_place(parent: Path, name: str, taken: Collection[Path]) -> Path:
    stem = re.sub(r"\W+", "-", name).strip("-")[:60] or "run"
    places = (parent / each for each in numbered(stem))
    return next(place for place in places if place not in taken and not place.exists())
