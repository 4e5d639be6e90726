"""The commands that start no run: ``list``, ``check`` and ``report``."""

import inspect
import os
from pathlib import Path
from typing import Annotated

import typer

from plantloop.cli import display
from plantloop.cli.options import Overrides, ScenarioArgument, load
from plantloop.configs import shipped_scenarios
from plantloop.controllers import laws
from plantloop.core.errors import InputError, ScenarioError
from plantloop.core.law import Law
from plantloop.core.plan import Plan
from plantloop.core.plant import Plant
from plantloop.core.plugins import registered, shipped_class, shipped_names
from plantloop.models import plants
from plantloop.record.folder import RunFolder, numbered, replacing
from plantloop.record.report import comparison, formatting
from plantloop.runtime.in_process import check_in_process
from plantloop.runtime.preflight import check_first_batch, check_start
from plantloop.scenario.document import read_document
from plantloop.scenario.loading import Scenario


def list_shipped() -> None:
    """List the shipped scenarios, plants and laws, and those that packages add."""
    scenarios = shipped_scenarios()
    rows = [[name, read_document(path)["description"]] for name, path in scenarios.items()]
    display.show_table(["Scenarios", ""], rows)
    for heading, package, base in (("Plants", plants, Plant), ("Laws", laws, Law)):
        docs = {
            name: inspect.getdoc(shipped_class(package, name, base)) or ""
            for name in shipped_names(package)
        }
        display.say()
        rows = [[name, text.partition("\n")[0].rstrip(".")] for name, text in docs.items()]
        # Not imported, so that a broken package cannot break the list.
        for each in registered(base):
            hidden = "; the shipped one has this name" if each.name in docs else ""
            rows.append([each.name, f"{each.value}, from an installed package{hidden}"])
        display.show_table([heading, ""], rows)
    folder = next(iter(scenarios.values())).parent
    display.say(f"\nTo start your own, run 'plantloop new', or copy a scenario from {folder}")


def check(scenario: ScenarioArgument, overrides: Overrides = None) -> None:
    """Check a scenario without running it, and say what it would do."""
    loaded = load(scenario, overrides)
    check_start(loaded)
    check_first_batch(loaded)
    plan = loaded.plan
    clock = "lockstep" if plan.speed is None else f"realtime at speed {plan.speed:g}"
    length = _length_text(plan)
    display.say(f"{scenario} is valid", "bold")
    display.say(f"{loaded.plant_name}, sampled every {plan.sample_time:g} s {length}, {clock}")
    for name, controller in loaded.controllers.items():
        wiring = controller.plan.wiring
        reads = ", ".join(wiring.measurements) or "nothing"
        writes = ", ".join(wiring.owned) or "nothing"
        role = "standby" if controller.plan.standby else "controller"
        display.say(f"{role} '{name}' ({controller.table['law']}): {reads} -> {writes}")
    display.say(_counts_text(plan))
    if (hardware := loaded.hardware).description and not hardware.is_usable:
        display.say(f"a swap to {hardware.description} would be refused: {hardware.problem}")
    _show_unchecked(loaded)
    if hardware.is_usable:
        # Imported late: a scenario without hardware needs no drivers.
        from plantloop.cli.safety_review import show_safety_review

        show_safety_review(loaded)


def _length_text(plan: Plan) -> str:
    duration = None if plan.moves is None else f"{plan.moves * plan.sample_time:.10g} s"
    if plan.sequence:
        length = "until its sequence ends" + (f" (at most {duration})" if duration else "")
    else:
        length = f"for {duration}" if duration else "until stopped"
    return f"{length} in each of {plan.batches} batches" if plan.batches > 1 else length


def _counts_text(plan: Plan) -> str:
    always = f"events: {len(plan.changes)}, trips: {len(plan.trips) + len(plan.condition_trips)}"
    others = {
        "runaway guards": len(plan.runaways),
        "interlocks": len(plan.interlocks),
        "alarms": len(plan.alarms),
        "computed": len(plan.computed),
        "steps": len(plan.sequence),
    }
    return ", ".join([always, *(f"{name}: {count}" for name, count in others.items() if count)])


def _show_unchecked(scenario: Scenario) -> None:
    """Print the reasons for which a run may still be refused."""
    try:
        check_in_process(scenario)
    except ScenarioError as error:
        display.say(f"run --in-process would be refused: {error.key}: {error.problem}")
    untried = []
    if scenario.plan.source != "model":
        untried.append(f"whether {scenario.hardware.description} answers")
    elif scenario.trial is None and scenario.plant_name not in shipped_names(plants):
        untried.append("the plant's own methods")
    if scenario.endpoint is not None:
        untried.append(f"whether this computer can listen at {scenario.endpoint}")
    if untried:
        display.say(f"only a run can try: {'; '.join(untried)}")


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A comparison's new page. Default: comparison.html."),
    ] = None,
) -> None:
    """Rebuild one run's CSV, summary and report, also after a crash; or compare several runs."""
    if len(folders) > 1:
        _compare(folders, out)
    elif out is not None:
        raise InputError("--out is for a comparison; one run's report goes in its folder")
    else:
        folder = RunFolder(folders[0])
        display.show_result(folder.derive(), folder)


def _compare(folders: list[Path], out: Path | None) -> None:
    # Imported late: matplotlib is slow to load.
    from plantloop.record.report.comparison_page import render_comparison

    if out is not None and os.path.lexists(out):
        raise InputError(f"{out} exists, and nothing is overwritten; name a new file")
    runs = comparison.read_runs(folders)
    names = (Path(f"{stem}.html") for stem in numbered("comparison"))
    path = out or next(name for name in names if not os.path.lexists(name))
    with replacing(path) as file:
        file.write(render_comparison(runs))
    rows = [
        [tag, row.run, str(row.batch), *row.texts.values()]
        for tag, table in comparison.metrics_tables(runs).items()
        for row in table
    ]
    if rows:
        headings = ["Output", "Run", "Batch", *formatting.METRICS.values()]
        display.show_table(headings, rows, numbers=5)
    if not comparison.are_alike(runs):
        display.say("The runs are not equally long, so IAE and ISE cannot be compared.")
    display.say(f"Comparison: {path}")
