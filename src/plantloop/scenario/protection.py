"""Checks a scenario's trips, runaway guards, interlocks, alarms and sequence."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

from plantloop.core import protection
from plantloop.core.errors import ScenarioError, suggest
from plantloop.core.expressions.expression import Expression
from plantloop.core.plan import Plan, TripLimit
from plantloop.core.signals import Kind
from plantloop.scenario.conditions import ExpressionReader, plant_tags
from plantloop.scenario.protection_schema import (
    AlarmTable,
    InterlockTable,
    RunawayTable,
    StepTable,
    TripTable,
)
from plantloop.scenario.schema import ScenarioFile
from plantloop.scenario.tags import find_signal, read_values

_ALARM_NODES = (".Active", ".Acknowledged", ".Priority", ".Message")


def with_protection(plan: Plan, file: ScenarioFile, reader: ExpressionReader) -> Plan:
    """Return the plan with those tables of the file, or raise ScenarioError."""
    safety = file.safety
    trips = [_trip(each, f"safety.trips.{n}", plan, reader) for n, each in enumerate(safety.trips)]
    _check_names([each.name for each in file.alarms], "alarms")
    _check_names([each.name for each in file.sequence], "sequence")
    return replace(
        plan,
        trips=[each for each in trips if isinstance(each, TripLimit)],
        condition_trips=[each for each in trips if isinstance(each, protection.ConditionTrip)],
        runaways=[
            _runaway(each, f"safety.runaway.{n}", plan) for n, each in enumerate(safety.runaway)
        ],
        interlocks=[
            _interlock(each, f"safety.interlocks.{n}", plan, reader)
            for n, each in enumerate(safety.interlocks)
        ],
        alarms=[_alarm(each, reader) for each in file.alarms],
        sequence=list(_steps(file.sequence, plan, reader)),
    )


def _check_names(names: Sequence[str], key: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ScenarioError("two have this name", f"{key}.{name}")
        seen.add(name)


def _guard_condition(text: str, key: str, reader: ExpressionReader) -> Expression:
    when = reader.read(text, f"{key}.when")
    for low, high in permutations(when.requirements, 2):
        is_pair = (low.name, low.side, high.side) == (high.name, "above", "below")
        if is_pair and low.value > high.value and not (low.is_mean or high.is_mean):
            problem = f"{low.name} is never both above {low.value:g} and below {high.value:g}"
            raise ScenarioError(f"can never hold: {problem}; join them with 'or'", f"{key}.when")
    return when


def _trip(
    table: TripTable, key: str, plan: Plan, reader: ExpressionReader
) -> TripLimit | protection.ConditionTrip:
    text = table.when
    if text is None:
        tag = find_signal(
            plan.signals, table.measurement or "", ["measurement"], f"{key}.measurement"
        ).tag
        if tag in plan.sensors and not table.delay:
            return TripLimit(tag, table.above, table.below, table.name or "")
        limits = {">": table.above, "<": table.below}.items()
        text = " or ".join(
            f"{tag} {sign} {limit:.15g}" for sign, limit in limits if limit is not None
        )
    return protection.ConditionTrip(
        _guard_condition(text, key, reader), table.delay, table.name or ""
    )


def _runaway(table: RunawayTable, key: str, plan: Plan) -> protection.RunawayGuard:
    find_signal(plan.signals, table.measurement, ["measurement"], f"{key}.measurement")
    # The master of a cascade saturates its slave's set point, while the slave is well within range.
    kind: Kind = plan.writable[table.actuator].kind if table.actuator in plan.owners else "actuator"
    actuator = find_signal(plan.signals, table.actuator, [kind], f"{key}.actuator")
    guard = protection.RunawayGuard(table.measurement, table.actuator, table.within, table.change)
    if table.below is not None:
        guard = replace(guard, side="below", limit=table.below)
    elif table.above is not None:
        guard = replace(guard, limit=table.above)
    elif table.change < 0 and (kind == "setpoint" or actuator.range[0] < 0):
        problem = (
            f"needs above or below, to say at which end {actuator.tag} lowers {table.measurement}"
        )
        raise ScenarioError(problem, key)
    elif math.isinf(actuator.range[1]):
        raise ScenarioError(f"is needed, as {actuator.tag} has no high limit", f"{key}.above")
    if guard.limit is not None and not actuator.admits(guard.limit):
        problem = f"{guard.limit:g} is outside the range of {actuator.tag}, {actuator.range_text}"
        raise ScenarioError(problem, f"{key}.{guard.side}")
    return guard


def _interlock(
    table: InterlockTable, key: str, plan: Plan, reader: ExpressionReader
) -> protection.InterlockRule:
    for tag in table.actuators:
        find_signal(plan.signals, tag, ["actuator"], f"{key}.actuators")
    when = _guard_condition(table.when, key, reader)
    if own := [tag for tag in plant_tags(plan, when.names) if tag in table.actuators]:
        problem = f"reads {own[0]}, which it holds, so it would release itself at the next sample"
        raise ScenarioError(f"{problem}; leave {own[0]} out of the condition", f"{key}.when")
    return protection.InterlockRule(when, table.actuators, table.delay, table.name or "")


def _alarm(table: AlarmTable, reader: ExpressionReader) -> protection.AlarmRule:
    key = f"alarms.{table.name}"
    if table.name.endswith(_ALARM_NODES):
        raise ScenarioError("ends like the name of one of an alarm's nodes", f"{key}.name")
    when = reader.read(table.when, f"{key}.when")
    return protection.AlarmRule(table.name, when, table.delay, table.priority)


def _steps(
    tables: Sequence[StepTable], plan: Plan, reader: ExpressionReader
) -> Iterator[protection.SequenceStep]:
    tags_of = {each.name: each.wiring.owned for each in plan.controllers}
    owners = dict(plan.owners)
    for table in tables:
        key = f"sequence.{table.name}"
        for mode, names in (("manual", table.manual), ("automatic", table.automatic)):
            for name in names:
                if name not in tags_of:
                    problem = f"there is no controller '{name}'; {suggest(name, tags_of)}"
                    raise ScenarioError(problem, f"{key}.{mode}")
                owners.update(dict.fromkeys(tags_of[name], name if mode == "automatic" else ""))
        values = read_values(table, key, plan.signals, owners, "put it in manual first")
        until = None if table.until is None else reader.read(table.until, f"{key}.until")
        yield protection.SequenceStep(
            table.name, values, table.manual, table.automatic, until, table.duration, table.timeout
        )
