"""The definition of a sweep: its scenario as it was at the start, and a grid over that."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from plantloop.core.errors import InputError, ScenarioError
from plantloop.experiments.sweep.cases import SweepJob, run_case
from plantloop.experiments.sweep.grid import SweepGrid
from plantloop.experiments.workers.file_bundle import FileBundle, anchored, pack
from plantloop.experiments.workers.pool import WorkerTask
from plantloop.experiments.workers.run_case import load_case
from plantloop.scenario.document import Document, folder_of, locate, override, read_document

MAX_TRACED = 12
_MAX_PROBES = 50


@dataclass(frozen=True)
class Sweep:
    """Everything that decides the results.

    Attributes:
        name: The scenario's name.
        scenario: With its ``--set`` options applied, and its files anchored.
        home: The scenario's folder.
        vary: The ``--vary`` options.
        included: The ``--include`` options, as absolute paths.
        checksums: The SHA-256 of each of the user's files, by path.
    """

    name: str
    scenario: Document
    home: str
    vary: Sequence[str]
    draws: int | None = None
    seed: int = 0
    over_opcua: bool = False
    included: Sequence[str] = ()
    checksums: dict[str, str] = field(default_factory=dict)

    @cached_property
    def grid(self) -> SweepGrid:
        return SweepGrid(self.vary, self.draws, self.seed)

    def bundle(self) -> FileBundle:
        """Read the user's files as they are now."""
        varied = [
            {axis.key.rpartition(".")[2]: self._anchored(axis.key, list(axis.values))}
            for axis in self.grid.axes
        ]
        return pack([self.scenario, *varied], map(Path, self.included))

    def changed_file(self, bundle: FileBundle) -> str | None:
        """Return a file that is not as it was when the sweep began, if there is one."""
        return min(dict(self.checksums.items() ^ bundle.checksums.items()), default=None)

    def job(self, case: int, traced: bool = False) -> SweepJob:
        """Return the job of a case. A ``traced`` one keeps its responses for the report."""
        changes = {key: self._anchored(key, value) for key, value in self.grid.values(case).items()}
        return SweepJob(self.scenario, changes, self.home, self.over_opcua, traced)

    def tasks(
        self, cases: Iterable[int], timeout: float | None
    ) -> Iterator[tuple[int, WorkerTask]]:
        """Yield each case with its task. ``timeout`` is in wall seconds."""
        traced = set(self.grid.spread(MAX_TRACED))
        for case in cases:
            yield case, WorkerTask(run_case, self.job(case, case in traced), timeout or math.inf)

    def _anchored(self, key: str, value: Any) -> Any:
        return anchored(value, Path(self.home), key.rpartition(".")[2])


def define_sweep(origin: str, overrides: Iterable[tuple[str, Any]], **options: Any) -> Sweep:
    """Read a scenario, and check that a sweep over it makes sense. ``options`` are Sweep's.

    Raises:
        InputError: An option is wrong, or so is every case that was tried, as by a mistyped key.
    """
    try:
        path = locate(origin)
        document = read_document(path)
        home = folder_of(path).absolute()
        # A case is never served to others nor swapped to a PLC, and sends no notices. So
        # the keys and secrets of those tables can stay here.
        for key, value in (*overrides, ("server", None), ("opcua", None), ("notify", None)):
            override(document, key, value)
        name = path.name.removesuffix(".toml")
        sweep = Sweep(name, anchored(document, home), str(home), **options)
        _check_some_case_loads(sweep)
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.key, origin) from error
    return replace(sweep, checksums=sweep.bundle().checksums)


def _check_some_case_loads(sweep: Sweep) -> None:
    """Raise InputError if no sampled case loads. A wrong key fails every case, unlike a value."""
    cases = sweep.grid.cases
    errors: list[InputError] = []
    for case in [1, *random.Random(0).sample(cases[1:], min(len(cases), _MAX_PROBES) - 1)]:
        try:
            load_case(sweep.job(case).document()).build_laws()
        except InputError as error:
            errors.append(error)
        else:
            return
    # A wrong key is what all of them have in common.
    raise max(errors, key=lambda error: sum(str(each) == str(error) for each in errors))
