"""Resolves the ``[[controllers]]`` tables, and checks how they are wired to each other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from plantloop.classes import find_class
from plantloop.controllers import laws
from plantloop.controllers.law import Law
from plantloop.errors import ScenarioError, describe
from plantloop.plant_server.engine.plan import Context, ControllerPlan, Plan, Wiring
from plantloop.plant_server.settings import Settings
from plantloop.plant_server.signals import Kind, Signal
from plantloop.scenario.schema import ControllerTable
from plantloop.scenario.tags import find_signal
from plantloop.scenario.validation import validate


@dataclass(frozen=True)
class Controller:
    """A law with its settings. ``table`` is its scenario table with every default filled in."""

    plan: ControllerPlan
    law: type[Law]
    settings: Settings
    table: dict[str, Any]

    def build_law(self, context: Context) -> Law:
        with blamed_on(f"controllers.{self.plan.name}"):
            return self.law(self.settings, context)


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    """Report whatever a plant's or law's own set-up code raises as a fault of its table."""
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(error.problem, ".".join(filter(None, (key, error.key)))) from error
    except Exception as error:
        raise ScenarioError(describe(error), key) from error


def read_controller(table: ControllerTable, signals: Sequence[Signal], folder: Path) -> Controller:
    """Find a table's law, and check its settings and the tags that they name."""
    key = f"controllers.{table.name}"
    law, reference = find_class(table.law, Law, laws, folder, f"{key}.law")
    own_keys = table.model_extra or {}
    settings = validate(
        law.Settings, own_keys, key, folder, other_keys=ControllerTable.model_fields
    )
    with blamed_on(key):
        wiring = law.wiring(settings)
        if not isinstance(wiring, Wiring):
            raise TypeError(f"wiring() must return a Wiring, not {wiring!r}")

    uses: list[tuple[Sequence[str], list[Kind]]] = [
        (wiring.measurements, ["measurement"]),
        (wiring.writes, ["actuator", "setpoint"]),
        (wiring.setpoints, ["setpoint"]),
        (wiring.plans, ["setpoint"]),
    ]
    for tags, kinds in uses:
        for tag in tags:
            find_signal(signals, tag, kinds, _key_naming(tag, key, own_keys))
    resolved = {
        **table.model_dump(include=set(ControllerTable.model_fields)),
        "law": reference,
        **settings.model_dump(by_alias=True),
    }
    return Controller(ControllerPlan(table.name, wiring, table.every), law, settings, resolved)


def check_together(plan: Plan) -> None:
    """Refuse a name used twice, two writers of one tag, and cascades that form a cycle."""
    names: set[str] = set()
    owners: dict[str, str] = {}
    for controller in plan.controllers:
        key = f"controllers.{controller.name}"
        # Without regard to case, because the names of their log files must differ on Windows.
        if controller.name.casefold() in names:
            raise ScenarioError("two controllers have this name", key)
        names.add(controller.name.casefold())
        for tag in controller.wiring.owned:
            if tag in owners:
                problem = f"'{tag}' is already written by controller '{owners[tag]}'"
                raise ScenarioError(problem, key)
            owners[tag] = controller.name
    try:
        TopologicalSorter({each.name: plan.masters(each) for each in plan.controllers}).prepare()
    except CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise ScenarioError(f"their set points form a cycle: {cycle}", "controllers") from error


def _key_naming(tag: str, key: str, own_keys: dict[str, Any]) -> str:
    """Return the key of the setting that holds a tag, or the table's own if that is unclear."""
    holders = [
        name
        for name, value in own_keys.items()
        if value == tag or (isinstance(value, list) and tag in value)
    ]
    return f"{key}.{holders[0]}" if len(holders) == 1 else key
