"""The commands that only look: ``list``, ``check`` and ``report``."""

import inspect
from pathlib import Path
from typing import Annotated

import typer

from plantloop.classes import shipped_class, shipped_names
from plantloop.cli import display
from plantloop.cli.options import Overrides, ScenarioArgument, load
from plantloop.configs import shipped_scenarios
from plantloop.controllers import laws
from plantloop.controllers.law import Law
from plantloop.plant_server import models
from plantloop.plant_server.plant import Plant
from plantloop.record.folder import RunFolder
from plantloop.scenario.document import read_document


def list_shipped() -> None:
    """List the shipped scenarios, plants and laws."""
    scenarios = shipped_scenarios()
    rows = [[name, read_document(path)["description"]] for name, path in scenarios.items()]
    display.show_table(["Scenarios", ""], rows)
    for heading, package, base in (("Plants", models, Plant), ("Laws", laws, Law)):
        docs = {
            name: inspect.getdoc(shipped_class(package, name, base)) or ""
            for name in shipped_names(package)
        }
        display.say()
        rows = [[name, text.partition("\n")[0].rstrip(".")] for name, text in docs.items()]
        display.show_table([heading, ""], rows)
    folder = next(iter(scenarios.values())).parent
    display.say(f"\nTo start one of your own, copy a scenario from {folder}")


def check(scenario: ScenarioArgument, overrides: Overrides = None) -> None:
    """Check a scenario without running it, and say what it would do."""
    loaded = load(scenario, overrides)
    plan = loaded.plan
    clock = "lockstep" if plan.speed is None else f"realtime at speed {plan.speed:g}"
    length = "until stopped"
    if plan.moves is not None:
        length = f"for {plan.moves * plan.sample_time:.10g} s"
        length += f" in each of {plan.batches} batches" if plan.batches > 1 else ""
    display.say(f"{scenario} is valid", "bold")
    display.say(f"{loaded.plant_name}, sampled every {plan.sample_time:g} s {length}, {clock}")
    for name, controller in loaded.controllers.items():
        wiring = controller.plan.wiring
        reads, writes = (
            ", ".join(tags) or "nothing" for tags in (wiring.measurements, wiring.owned)
        )
        role = "standby" if controller.plan.standby else "controller"
        display.say(f"{role} '{name}' ({controller.table['law']}): {reads} -> {writes}")
    display.say(f"events: {len(plan.changes)}, trips: {len(plan.trips)}")
    if loaded.rig is not None and loaded.hardware.obstacle:
        display.say(f"a swap to the rig would be refused: {loaded.hardware.obstacle}")


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Run folders.")],
) -> None:
    """Rebuild samples.csv, summary.json and report.html from the record, also after a crash."""
    for path in folders:
        folder = RunFolder(path)
        display.show_result(folder.derive(), folder)
