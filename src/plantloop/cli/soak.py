"""The ``soak`` command."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import progress as bars

from plantloop.cli import display, worker_options
from plantloop.cli.options import Overrides, ScenarioArgument, load
from plantloop.core.errors import InputError
from plantloop.record.folder import claim_folder
from plantloop.record.report import formatting
from plantloop.runtime.stop_signals import EXIT_FAILED, EXIT_INTERRUPTED, on_stop_signals

if TYPE_CHECKING:
    from plantloop.experiments.soak.runner import SoakStatus
    from plantloop.experiments.soak.settings import SoakSettings

_EXIT_STATUS = {"passed": 0, "breached": EXIT_FAILED, "interrupted": EXIT_INTERRUPTED}
_MAX_SHOWN = 5
_LINES_WITHOUT_TERMINAL = 10


def soak(
    scenario: ScenarioArgument,
    loops: Annotated[
        int, typer.Option(metavar="N", help="How many servers, each with its controllers.")
    ] = 1,
    seconds: Annotated[float, typer.Option(metavar="S", help="How long, in wall seconds.")] = 60,
    faults: Annotated[
        bool, typer.Option("--faults", help="Kill, freeze and disconnect the controllers.")
    ] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds the schedule of faults.")] = 0,
    scheduler: worker_options.Scheduler = None,
    out: worker_options.Folder = None,
    overrides: Overrides = None,
) -> None:
    """Run many copies of a scenario as processes for a long time, and give a verdict.

    The exit status is 1 if a check is breached.
    """
    from plantloop.experiments.soak import cluster, result, runner, schedule
    from plantloop.experiments.soak.settings import SoakSettings, check_memory, without_end

    loaded = load(scenario, overrides)
    settings = SoakSettings(loaded.name, loops, seconds, faults, seed)
    endless = without_end(loaded, faults)
    with ExitStack() as stack:
        if scheduler is None:
            check_memory(endless, loops)
        else:
            executor = stack.enter_context(closing(cluster.open_cluster(scheduler, display.warn)))
        folder = claim_folder(out, f"soak-{settings.name}", result.RESULT_FILE)
        stack.enter_context(_emptied_on_input_error(folder / result.RESULT_FILE))
        started = datetime.now(UTC).isoformat(timespec="seconds")
        show = stack.enter_context(_progress(settings))
        if scheduler is None:
            local = runner.SoakRunner(settings, range(1, loops + 1), endless.resolved, folder, show)
            stack.enter_context(on_stop_signals(lambda _: local.stop()))
            workers = [local.run()]
        else:
            stack.enter_context(on_stop_signals(lambda _: executor.ask_to_stop()))
            workers = cluster.soak_on_cluster(settings, endless.resolved, folder, executor, show)
    from plantloop.experiments.soak.report import REPORT_FILE, write_report

    period = schedule.period_of(endless.plan)
    document = write_report(result.SoakResult(settings, started, period, workers), folder)
    _show(document)
    display.say(f"Report: {folder / REPORT_FILE}")
    raise typer.Exit(_EXIT_STATUS[document["status"]])


@contextmanager
def _emptied_on_input_error(claim: Path) -> Iterator[None]:
    """Empty the folder of a soak in which no loop started, so that the command can be retried."""
    try:
        yield
    except InputError:
        if not any(claim.parent.glob("loop-*/run.sqlite")):
            for loop in claim.parent.glob("loop-*"):
                shutil.rmtree(loop, ignore_errors=True)
            claim.unlink(missing_ok=True)
        raise


@contextmanager
def _progress(settings: "SoakSettings") -> Iterator[Callable[["SoakStatus"], None]]:
    """Show a bar on a terminal, and a line now and then in a file."""
    words = bars.TextColumn("{task.fields[words]}")
    columns = (bars.TextColumn("{task.description:<8}"), bars.BarColumn(), words)
    stages: set[tuple[str, int]] = set()

    def show(status: "SoakStatus") -> None:
        words = f"{status.seconds:.0f}/{settings.seconds:g} s, {status.samples} samples"
        if status.phase in ("running", "settling"):
            words += f", {status.faults} faults, {status.healthy_loops}/{settings.loops} healthy"
        bar.update(task, completed=status.seconds, description=status.phase, words=words)
        stage = (status.phase, int(_LINES_WITHOUT_TERMINAL * status.seconds / settings.seconds))
        if bar.disable and stage not in stages:
            stages.add(stage)
            display.warn(f"{status.phase}: {words}")

    with display.live_progress(*columns, disable=not display._err.is_terminal) as bar:
        task = bar.add_task("starting", total=settings.seconds, words="")
        yield show


def _show(soak: dict[str, Any]) -> None:
    checks = soak["checks"].values()
    timing = soak["timing"]
    style = "bold" if soak["status"] == "passed" else "bold red"
    display.say(f"soak of {soak['scenario']}: {soak['status']}", style)
    rows = [[check["title"], check["verdict"], check["evidence"]] for check in checks]
    display.show_table(["Check", "Verdict", "Judged on"], rows)
    for check in checks:
        for words in check["examples"][:_MAX_SHOWN]:
            display.say(f"breach: {words}", "red")
    display.say(
        f"{soak['asked']['loops']} loop(s) for {soak['wall_seconds']:.1f} s, "
        f"{soak['fault_count']} faults, "
        f"{timing['missed_deadlines']} of {timing['answers_due']} deadlines missed, "
        f"median loop latency {formatting.milliseconds(timing['loop_latency']['p50'])}"
    )
