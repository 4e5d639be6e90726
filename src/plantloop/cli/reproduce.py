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
from plantloop.experiments.studies.reproduction import ReproductionFolder, StudySection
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
    opcua: worker_options.OverOpcua = False,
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

    sections = [StudySection(name, description(s), s.citation) for name, s in studies.items()]
    status = 0
    with closing(worker_options.open_workers(workers, scheduler)) as executor:
        mode = "lockstep" if opcua else "in-process"
        reproduction = ReproductionFolder.create(out, mode, sections)
        try:
            for section in sections:
                folder = reproduction.path / section.name if opcua else None
                _run(studies[section.name], section, executor, folder)
                reproduction.write()
                _show(section)
        except KeyboardInterrupt:
            status = EXIT_INTERRUPTED
            reproduction.write()
    for section in sections:
        style = "bold" if section.passed else "bold red"
        display.say(f"{section.name}: {section.conclusion}", style)
    display.say(f"Report: {reproduction.report}")
    raise typer.Exit(status or (0 if all(each.passed for each in sections) else EXIT_FAILED))


def _run(study: Study, section: StudySection, executor: TaskExecutor, folder: Path | None) -> None:
    """Fill in a section, under a progress bar. A study that fails does not stop the others.

    With a ``folder``, the scenarios run over OPC UA, and their run folders go there.
    """
    from plantloop.record.report.figures import render

    def finished(name: str, result: Result) -> None:
        section.runs.append({"name": name, "status": result.status, "reason": result.reason})

    section.status = "interrupted"  # unless it gets further
    try:
        with worker_options.counting_bar(section.name, "runs") as bar:
            task = bar.add_task("", total=study.runs)
            runner = ParallelCaseRunner(executor, folder, lambda _: bar.advance(task), finished)
            result = study.run(runner)
            section.comparisons = result.comparisons
            section.remarks = result.remarks
            section.plots = [(plot.title, render(plot.draw)) for plot in result.plots]
    except Exception as error:
        section.status = "failed"
        section.reason = str(error) if isinstance(error, PlantloopError) else describe(error)
    else:
        section.status = "completed"


def _show(section: StudySection) -> None:
    display.say(f"{section.name}: {section.description}", "bold")
    display.say(section.citation)
    for group, lines in verdicts.lines_by_group(section.comparisons).items():
        display.say(f"\n{group}", "bold")
        # A column with nothing in it would only crowd a narrow terminal.
        columns = zip(verdicts.HEADINGS, *lines, strict=True)
        headings, *rows = zip(*(each for each in columns if set(each[1:]) != {"-"}), strict=True)
        display.show_table(headings, rows)
    display.say()
    for run in section.runs:
        if run["status"] != "completed":
            display.say(f"The run '{run['name']}' {run['status']}: {run['reason']}")
    for remark in section.remarks:
        display.say(f"- {remark}")
    display.say()
