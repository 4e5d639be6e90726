"""Parses a scenario's expressions, and resolves its computed measurements."""

import math
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from plantloop.core.errors import ScenarioError
from plantloop.core.expressions.expression import Expression, parse
from plantloop.core.expressions.syntax import ExpressionError
from plantloop.core.plan import Plan
from plantloop.core.protection import STEP_TIME, ComputedMeasurement
from plantloop.core.signals import Signal
from plantloop.plant_server.engine.records import POSITION_COLUMNS, columns, twin_columns
from plantloop.scenario.protection_schema import ComputedTable
from plantloop.scenario.validation import reported_at

MAX_EXPRESSIONS = 1000
MAX_WINDOW_SAMPLES = 5_000_000


class ExpressionReader:
    """Parses expressions over the columns of one plan, within the limits for a whole scenario."""

    def __init__(self, plan: Plan, has_sequence: bool) -> None:
        self._names = dict.fromkeys((*(each.name for each in columns(plan)), *POSITION_COLUMNS))
        self._without_twin = [c.name for c in twin_columns(plan) if c.name not in self._names]
        self._names.update(dict.fromkeys(self._without_twin))
        if has_sequence:
            self._names[STEP_TIME] = None
        self._sample_time = plan.sample_time
        self._count = 0
        self._windows: dict[str, int] = {}

    def read(self, text: str, key: str, is_condition: bool = True) -> Expression:
        """Return the expression at a key, or raise ScenarioError."""
        self._count += 1
        if self._count > MAX_EXPRESSIONS:
            raise ScenarioError(f"a scenario has at most {MAX_EXPRESSIONS:,} expressions", key)
        with reported_at(key, ExpressionError):
            expression = parse(text, self._names, self._sample_time, is_condition)
        for name in expression.names:
            # One that allows for a failed twin also runs with the twin switched off.
            if name in self._without_twin and name not in expression.tested:
                raise ScenarioError(f"reads {name}, which needs plant.twin = true", key)
        self._windows.update((each.label, each.periods) for each in expression.windows)
        if (total := sum(self._windows.values())) > MAX_WINDOW_SAMPLES:
            problem = f"with this one, the windows hold {total:,} samples"
            raise ScenarioError(f"{problem}; the limit is {MAX_WINDOW_SAMPLES:,}", key)
        return expression


def computed_signals(
    tables: Mapping[str, ComputedTable], signals: Sequence[Signal]
) -> list[Signal]:
    """Return their signals. One that only filters a tag takes its unit and range by default."""
    known = {signal.tag: signal for signal in signals}
    computed = []
    for tag, table in tables.items():
        key = f"computed.{tag}"
        stem, _, suffix = tag.rpartition("_")
        is_derived = stem in known and suffix in ("setpoint", "true", "predicted", "residual")
        if tag in known or is_derived or tag.lower() in POSITION_COLUMNS:
            raise ScenarioError("is the name of another column; choose a new one", key)
        source = known.get(table.expression.strip())
        unit, limits = (source.unit, source.range) if source else ("", (-math.inf, math.inf))
        low, high = table.range or limits
        with reported_at(key, ValueError):
            known[tag] = Signal(tag, "measurement", table.unit or unit, (low, high))
        computed.append(known[tag])
    return computed


def read_computed(
    tables: Mapping[str, ComputedTable], reader: ExpressionReader
) -> list[ComputedMeasurement]:
    """Return the computed measurements, each after those that it reads."""
    expressions = {
        tag: reader.read(table.expression, f"computed.{tag}.expression", is_condition=False)
        for tag, table in tables.items()
    }
    reads = {tag: [n for n in each.names if n in tables] for tag, each in expressions.items()}
    try:
        order = list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        cycle = error.args[1]
        problem = f"is computed from itself: {' -> '.join(cycle)}"
        raise ScenarioError(problem, f"computed.{cycle[0]}.expression") from error
    return [ComputedMeasurement(tag, expressions[tag], tables[tag].filter) for tag in order]


def plant_tags(plan: Plan, names: Sequence[str]) -> list[str]:
    """Return the plant's tags that these columns show, also through computed measurements."""
    computed = {each.tag: each.expression.names for each in plan.computed}
    shown = {c.name: c.tag for c in columns(plan) if c.kind not in ("setpoint", "predicted")}
    found = list(dict.fromkeys(names))
    for name in found:  # it grows meanwhile
        found += [each for each in computed.get(name, ()) if each not in found]
    return [shown[name] for name in found if name in shown and name not in computed]
