"""``plantloop rig probe``."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

import typer

from plantloop.cli import display
from plantloop.cli.options import Overrides, ScenarioArgument, load
from plantloop.core.errors import ScenarioError
from plantloop.hil.drivers.serial_io.checks import check_rig, shortest_period
from plantloop.runtime.stop_signals import EXIT_FAILED

if TYPE_CHECKING:
    from plantloop.hil.drivers.serial_io.probe import Findings


def probe(scenario: ScenarioArgument, overrides: Overrides = None) -> None:
    """Show each module's identity, ranges and present values. It changes nothing on the rig."""
    from plantloop.hil.drivers.serial_io.probe import probe_rig

    loaded = load(scenario, overrides)
    table, signals = loaded.rig, loaded.plan.signals
    if table is None:
        raise ScenarioError("is missing, so there is nothing to probe", "rig", loaded.origin)
    check_rig(table, signals, None)
    display.say(f"{table.port} at {table.baudrate} baud, parity {table.parity}")
    problems = 0
    with ExitStack() as stack:
        if table.port == "virtual":
            from plantloop.hil.virtual_rig.rig import VirtualRig

            assert loaded.plant is not None  # the scenario has been checked
            virtual = VirtualRig(table, loaded.plant, signals, 1, loaded.plan.seed)
            table = table.model_copy(update={"port": virtual.start(None)})
            stack.callback(virtual.stop)
        for findings in probe_rig(table, signals):
            _show(findings)
            problems += len(findings.problems)
    display.say()
    if problems:
        display.say(f"{problems} problem{'s' * (problems > 1)} found", "bold red")
        raise typer.Exit(EXIT_FAILED)
    period = shortest_period(table, signals)
    display.say(f"No problems found. The line carries a sample every {period:g} s.", "bold")


def _show(findings: "Findings") -> None:
    model = f": model {findings.model}" if findings.model else ""
    display.say(f"\n{findings.module.name}{model}", "bold")
    if findings.rows:
        display.show_table(["Tag", "Channel", "Range", "Signal", "Value"], findings.rows, numbers=2)
    for remark in findings.remarks:
        display.say(remark)
    for problem in findings.problems:
        display.say(f"problem: {problem}", "red")
    if findings.causes:
        display.say("likely causes:")
    for cause in findings.causes:
        display.say(f"  - {cause}")
