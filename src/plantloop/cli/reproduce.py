"""The ``reproduce`` command."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from plantloop.cli import display, worker_options
from plantloop.core.errors import PlantloopError, describe
from plantloop.experiments.studies import verdicts
from plantloop.experiments.studies.case_runner import ParallelCaseRunner
from plantloop.experiments.studies.catalogue import description, find_study, study_names
from plantloop.experiments.studies.reproduction import Reproduction, StudySection
from plantloop.experiments.studies.study import Study
from plantloop.experiments.workers.executor import TaskExecutor
from plantloop.runtime.result import Result
from plantloop.runtime.stop_signals import EXIT_FAILED, EXIT_INTERRUPTED


def reproduce(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="A name from --list. Default: all.")
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="List the studies, and run none.")
    ] = False,
    out: worker_options.Folder = None,
    opcua: Annotated[
        bool,
        typer.Option("--opcua", help="Run as processes over OPC UA: slower, the same numbers."),
    ] = False,
    workers: worker_options.WorkerCount = None,
    scheduler: worker_options.Scheduler = None,
) -> None:
    """Rerun a paper's experiments, and set its figures beside ours.

    The exit status is 1 if a figure misses its threshold.
    """
    studies = {name: find_study(name) for name in (study_names() if study is None else [study])}
    if only_list:
        rows = [[name, description(each), str(each.runs)] for name, each in studies.items()]
        display.show_table(["Studies", "", "Runs"], rows, numbers=1)
        return

    chapters = [
        StudySection(name, description(each), each.citation) for name, each in studies.items()
    ]
    status = 0
    with closing(worker_options.open_workers(workers, scheduler)) as crew:
        reproduction = Reproduction.create(out, "lockstep" if opcua else "in-process", chapters)
        try:
            for chapter in chapters:
                folder = reproduction.path / chapter.name if opcua else None
                _run(studies[chapter.name], chapter, crew, folder)
                reproduction.write()
                _show(chapter)
        except KeyboardInterrupt:
            status = EXIT_INTERRUPTED
            reproduction.write()
    for chapter in chapters:
        style = "bold" if chapter.passed else "bold red"
        display.say(f"{chapter.name}: {chapter.conclusion}", style)
    display.say(f"Report: {reproduction.report}")
    raise typer.Exit(status or (0 if all(each.passed for each in chapters) else EXIT_FAILED))


def _run(
    study: Study, chapter: StudySection, crew: TaskExecutor, opcua_folder: Path | None
) -> None:
    """Fill in a chapter, under a progress bar. A study that fails does not stop the others."""
    from plantloop.experiments.studies.page import render_plot

    def finished(name: str, result: Result) -> None:
        chapter.runs.append({"name": name, "status": result.status, "reason": result.reason})

    chapter.status = "interrupted"  # unless it gets further
    try:
        with worker_options.showing(*worker_options.counting(chapter.name, "runs")) as bar:
            task = bar.add_task("", total=study.runs)
            lab = ParallelCaseRunner(crew, opcua_folder, lambda _: bar.advance(task), finished)
            findings = study.run(lab)
            chapter.comparisons, chapter.remarks = findings.comparisons, findings.remarks
            chapter.plots = [(plot.title, render_plot(plot)) for plot in findings.plots]
    except Exception as error:
        chapter.status = "failed"
        chapter.reason = str(error) if isinstance(error, PlantloopError) else describe(error)
    else:
        chapter.status = "completed"


def _show(chapter: StudySection) -> None:
    display.say(f"{chapter.name}: {chapter.description}", "bold")
    display.say(chapter.citation)
    for group, lines in verdicts.lines_by_group(chapter.comparisons).items():
        display.say(f"\n{group}", "bold")
        # A column with nothing in it would only crowd a narrow terminal.
        columns = zip(verdicts.HEADINGS, *lines, strict=True)
        headings, *rows = zip(*(each for each in columns if set(each[1:]) != {"-"}), strict=True)
        display.show_table(headings, rows)
    display.say()
    for run in chapter.runs:
        if run["status"] != "completed":
            display.say(f"The run '{run['name']}' {run['status']}: {run['reason']}")
    for remark in chapter.remarks:
        display.say(f"- {remark}")
    display.say()
