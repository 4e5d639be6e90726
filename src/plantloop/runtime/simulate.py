"""The function ``plantloop.simulate``."""

import os
import warnings
from array import array
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plantloop.core.law import Law
from plantloop.core.logs import open_log
from plantloop.plant_server.engine.records import Entry, RunEvent, SampleRow
from plantloop.record.data import RunData, RunHeader, sample_cells, table_width, timing_cells
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.runtime.in_process import InProcessRun, check_in_process, run_recorded
from plantloop.runtime.result import Result, RunError
from plantloop.scenario.loading import Scenario, Source, load_scenario


def simulate(
    scenario: Source,
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Result:
    """Run a scenario in this process, as fast as it goes, and return its samples.

    The numbers are those of ``plantloop run`` on the same scenario and seed.

    Args:
        scenario: A shipped name, the path of a TOML file, or a dictionary of the same shape.
            There and in ``overrides``, a class may stand for the name of a law or a model.
        overrides: Values by dotted key, as with ``--set``. None removes a key.
        out: A new or empty folder to fill as ``plantloop run`` does. By default nothing is written.

    Returns:
        The samples of a run that completed or ended tripped; see ``Result.status``.

    Raises:
        InputError: The scenario is wrong (a ScenarioError), or ``out`` cannot be used.
        RunError: The run failed. Its ``result`` holds the samples so far.

    Example:
        >>> result = simulate("rd-column-pi", overrides={"controllers.reboiler.gain": 30})
        >>> result["reboiler_temperature"].shape
        (181,)
    """
    loaded = load_scenario(scenario, (overrides or {}).items())
    check_in_process(loaded, in_memory=True)
    laws = loaded.build_laws()
    run, error = _in_memory(loaded, laws) if out is None else _in_folder(loaded, laws, Path(out))
    if isinstance(error, KeyboardInterrupt):
        raise error
    result = Result(run)
    if result.status == "failed":
        raise RunError(result) from error
    return result


def _in_memory(scenario: Scenario, laws: Mapping[str, Law]) -> tuple[RunData, BaseException | None]:
    cells = array("d")
    events = []

    def keep(entry: Entry) -> None:
        if isinstance(entry, RunEvent):
            events.append(entry)
        elif isinstance(entry, SampleRow):
            cells.extend(sample_cells(entry) + timing_cells(entry))

    header = RunHeader.of(scenario, scenario.name, "in-process")
    run = InProcessRun(scenario, laws, keep)
    run.run()
    assert run.engine.outcome is not None
    table = np.asarray(cells).reshape(-1, table_width(header))
    return RunData(header, table, events, {}, run.engine.outcome), run.error


def _in_folder(
    scenario: Scenario, laws: Mapping[str, Law], path: Path
) -> tuple[RunData, BaseException | None]:
    folder = RunFolder.create(path, scenario)
    with open_log(folder.log("in-process")) as log:
        outcome, error = run_recorded(scenario, laws, folder, log)
    if folder.was_restored:
        message = f"{path} was deleted or moved during the run, which is in {folder.path}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    folder.derive()
    return replace(read_run(folder.record), outcome=outcome), error
