"""The ``sweep`` command."""

from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from plantloop.cli import display, worker_options
from plantloop.cli.options import OptionalScenario, Overrides
from plantloop.core.errors import InputError, LinkError
from plantloop.core.files import expand_home
from plantloop.record.folder import claim_folder
from plantloop.runtime.stop_signals import EXIT_FAILED, EXIT_INTERRUPTED, interrupt, on_stop_signals
from plantloop.scenario.document import parse_override

if TYPE_CHECKING:
    from plantloop.experiments.sweep.state import SweepState
    from plantloop.experiments.sweep.sweep import Sweep
    from plantloop.experiments.workers.executor import TaskExecutor

_MAX_SHOWN = 5


def sweep(
    scenario: OptionalScenario = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,...",
            help="A key and its values: a list, 1..10, linspace(0,1,5), geomspace(1,100,5), "
            "uniform(0,1), loguniform(1,100) or normal(0,1). Repeatable.",
        ),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Random draws at each point of the grid.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the draws.")] = 0,
    overrides: Overrides = None,
    opcua: worker_options.OverOpcua = False,
    workers: worker_options.WorkerCount = None,
    scheduler: worker_options.Scheduler = None,
    include: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="A further file or folder that your code needs."),
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(metavar="S", help="Wall seconds after which a case fails.")
    ] = None,
    out: worker_options.Folder = None,
    resume: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Go on with the sweep in this folder.")
    ] = None,
) -> None:
    """Run a scenario for every combination of some values, into results.csv.

    The exit status is 1 if a case fails or trips.
    """
    from plantloop.experiments.sweep.sweep import define_sweep

    if timeout is not None and not timeout > 0:
        raise InputError(f"--timeout must be above 0, not {timeout:g}")
    if resume is not None and out is not None:
        raise InputError("--resume goes on in its own folder: drop --out")
    asked = None
    if scenario is not None:
        included = [str(expand_home(path).absolute()) for path in include or []]
        options = {"draws": draws, "seed": seed, "over_opcua": opcua, "included": included}
        changes = map(parse_override, overrides or [])
        asked = define_sweep(scenario, changes, vary=vary or [], **options)
    elif resume is None:
        raise InputError("name a scenario, such as rd-column-pi; 'plantloop list' shows more")
    elif vary or draws or seed or overrides or opcua or include:
        raise InputError("--resume takes the scenario and the grid from its folder; give it alone")

    with (
        on_stop_signals(interrupt),
        closing(worker_options.open_workers(workers, scheduler)) as executor,
        closing(_open_state(asked, out, resume)) as state,
    ):
        status = _run(state, executor, timeout)
        is_good = _report(state)
    if status:
        display.say(f"To go on: plantloop sweep --resume {state.folder}")
    raise typer.Exit(status or (0 if is_good else EXIT_FAILED))


def _open_state(asked: "Sweep | None", out: Path | None, resume: Path | None) -> "SweepState":
    """Claim a folder, or reopen the one that holds this same sweep."""
    from plantloop.experiments.sweep.state import STATE_FILE, SweepState, definition

    folder = expand_home(resume or out or Path())
    if resume is None and (out is None or not (folder / STATE_FILE).exists()):
        assert asked is not None
        folder = claim_folder(out, f"sweep-{asked.name}", STATE_FILE)
    state = SweepState(folder, asked)
    problem = None
    try:
        if changed := state.sweep.changed_file(state.sweep.bundle()):
            problem = f"began with another {changed}"
        elif asked is not None and definition(asked) != definition(state.sweep):
            problem = "has another scenario or grid"
        elif state.plantloop_version != version("plantloop") and state.unfinished():
            problem = f"began with plantloop {state.plantloop_version}"
        if problem:
            advice = "results are never mixed or overwritten, so name a new folder with --out"
            raise InputError(f"the sweep in {folder} {problem}; {advice}")
    except InputError:
        state.close()
        raise
    return state


def _run(state: "SweepState", executor: "TaskExecutor", timeout: float | None) -> int:
    """Run the unfinished cases. Return an exit status if that was cut short, or else 0."""
    sweep = state.sweep
    cases = state.unfinished()
    size = sweep.grid.size
    bundle = sweep.bundle()
    if len(cases) < size:
        display.warn(f"resuming: {size - len(cases)} of {size} cases are done")
    try:
        with worker_options.counting_bar(sweep.name, "cases") as bar:
            task = bar.add_task("", total=size, completed=size - len(cases))
            for case, result in executor.run(sweep.tasks(cases, timeout), bundle):
                state.store(case, result)
                bar.advance(task)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except LinkError as error:
        display.warn(f"error: {error}")
        return EXIT_FAILED
    finally:
        executor.close()
    if changed := sweep.changed_file(sweep.bundle()):
        display.warn(f"warning: {changed} changed during the sweep, so the results may be mixed")
    return 0


def _report(state: "SweepState") -> bool:
    """Write and print the results, and return whether every case completed."""
    from plantloop.experiments.sweep.report import REPORT_FILE, TABLE_FILE, write_results
    from plantloop.experiments.sweep.table import as_text

    summary = write_results(state)
    size = state.sweep.grid.size
    is_good = summary.statuses["completed"] == size
    display.say(
        f"sweep of {state.sweep.name}: {summary.tally(size)}", "bold" if is_good else "bold red"
    )
    for case, row in list(summary.incomplete.items())[:_MAX_SHOWN]:
        display.say(f"case {case} {row.status}: {row.reason}")
    for name, best in summary.best.items():
        values = ", ".join(f"{key}={as_text(value)}" for key, value in best.values.items())
        mean = f" in the mean of {best.cases} cases" if best.cases > 1 else ""
        display.say(f"Least {summary.headlines[name]}: {best.error:.4g}{mean}, with {values}")
    display.say(f"Results: {state.folder / TABLE_FILE}")
    display.say(f"Report: {state.folder / REPORT_FILE}")
    return is_good
