"""Checks whether a scenario's hardware can be its plant, at the start or after a swap."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from plantloop.errors import ScenarioError
from plantloop.hil.schema import RigTable
from plantloop.plant_server.engine.plan import Plan, Source
from plantloop.plant_server.plant import Plant
from plantloop.scenario.schema import ScenarioFile

VIRTUAL = "virtual"


class HardwareUse(NamedTuple):
    """A scenario's hardware.

    Attributes:
        source: What ``plant.source`` and a swap call it.
        description: What it is, in words.
        obstacle: Why it cannot be the plant, or "".
        is_real: Whether something physical may be behind it.
        tables: Its tables in the resolved scenario.
    """

    source: Source
    description: str
    obstacle: str
    is_real: bool = False
    tables: Mapping[str, Any] = {}


def read_hardware(file: ScenarioFile, plan: Plan, model: Plant | None, folder: Path) -> HardwareUse:
    """Check ``[rig]``. What only stands in the way of a swap is an obstacle, not an error."""
    if (rig := file.rig) is None:
        if plan.source == "rig":
            raise ScenarioError('is needed for source = "rig"', "rig")
        return HardwareUse("rig", "", "the scenario has no [rig]")
    # Imported late, so that a scenario without a rig does not pay for it.
    from plantloop.hil.rig.checks import check_rig

    signals = [signal for signal in plan.signals if signal.kind != "setpoint"]
    check_rig(rig, signals, None)
    is_real = rig.port != VIRTUAL
    if not is_real:
        _check_virtual(rig, plan, model)
    description = f"the rig at {rig.port}" if is_real else "the virtual rig"
    tables = {"rig": rig.model_dump(by_alias=True, exclude_unset=True)}
    use = HardwareUse("rig", description, "", is_real, tables)
    try:
        _check_clock(plan, is_real)
        _check_wired(
            plan, {tag for module in rig.modules for tag in module.channels}, "rig.modules"
        )
        _check_line(rig, plan)
    except ScenarioError as error:
        if plan.source == "rig":
            raise
        return use._replace(obstacle=str(error))
    return use


def _check_clock(plan: Plan, is_real: bool) -> None:
    if plan.speed is None:
        raise ScenarioError('hardware needs "realtime"', "clock.mode")
    if is_real and plan.speed != 1:
        raise ScenarioError(f"real hardware needs speed 1, not {plan.speed:g}", "clock.speed")


def _check_wired(plan: Plan, wired: Collection[str], key: str) -> None:
    users = [(trip.measurement, "a trip") for trip in plan.trips]
    for each in plan.controllers:
        actuators = [tag for tag in each.wiring.writes if plan.writable[tag].kind == "actuator"]
        users += [
            (tag, f"controller '{each.name}'") for tag in (*each.wiring.measurements, *actuators)
        ]
    for tag, user in users:
        if tag not in wired:
            raise ScenarioError(f"{tag} is not wired, but {user} uses it", key)


def _check_line(rig: RigTable, plan: Plan) -> None:
    from plantloop.hil.rig.checks import shortest_period

    assert plan.speed is not None
    signals = [signal for signal in plan.signals if signal.kind != "setpoint"]
    shortest = round(shortest_period(rig, signals) * plan.speed, 9)
    if plan.sample_time < shortest:
        speed = "" if plan.speed == 1 else f" and speed {plan.speed:g}"
        raise ScenarioError(
            f"at {rig.baudrate} baud{speed} the line cannot carry a sample every "
            f"{plan.sample_time:g} s; the shortest sample time that works is {shortest:g} s",
            "clock.sample_time",
        )


def _check_virtual(rig: RigTable, plan: Plan, model: Plant | None) -> None:
    from plantloop.hil.virtual.rig import VirtualRig

    if model is None:
        raise ScenarioError("the virtual rig needs plant.model to play", "rig.port")
    VirtualRig(rig, model, plan.signals, plan.speed or 1, plan.seed, sample_time=plan.sample_time)
