"""Turns an FMU's variables into signals and parameters, as ``[plant]`` asks."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, create_model

from plantloop.core.errors import ScenarioError, nearest, suggest
from plantloop.core.settings import Settings, Span
from plantloop.core.signals import Signal
from plantloop.models.fmu.description import FmuDescription, FmuVariable
from plantloop.plant_server.engine.records import POSITION_COLUMNS
from plantloop.scenario.validation import validate

_MAX_SUGGESTIONS = 20


class VariableTable(Settings):
    """``[plant.variables.<tag>]``; what is left out is as the FMU has it."""

    name: str | None = None
    kind: Literal["measurement", "actuator", "disturbance"] | None = None
    unit: str | None = None
    range: Span | None = None
    initial: float | None = None
    safe: float | None = None


def tag_for(name: str) -> str:
    """Return the tag of a variable that the scenario does not name: ``a.b[1]`` gives ``a_b_1``."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    tag = re.sub(r"\W+", "_", plain, flags=re.ASCII).strip("_")
    return (tag if tag[:1].isalpha() else f"v_{tag}")[:64]


def read_signals(
    fmu: FmuDescription, tables: Mapping[str, Any]
) -> list[tuple[Signal, FmuVariable]]:
    """Return every input and output, and whatever else ``[plant.variables]`` names."""
    numbers = {name: each for name, each in fmu.variables.items() if each.type != "String"}
    by_tag = {tag_for(name): each for name, each in numbers.items()}
    named: dict[str, tuple[str, VariableTable]] = {}
    for tag, entry in tables.items():
        key = f"plant.variables.{tag}"
        table = validate(VariableTable, entry, key)
        variable = numbers.get(table.name or tag) or (None if table.name else by_tag.get(tag))
        if variable is None:
            problem = f"the FMU has no scalar number named '{table.name or tag}'"
            raise ScenarioError(f"{problem}; {_nearest(table.name or tag, numbers)}", key)
        if variable.name in named:
            raise ScenarioError(f"'{variable.name}' is already '{named[variable.name][0]}'", key)
        named[variable.name] = tag, table

    signals = []
    taken = dict.fromkeys(POSITION_COLUMNS, "a column of the record")
    for name, variable in numbers.items():
        if name in named or variable.causality in ("input", "output"):
            tag, table = named.get(name, (tag_for(name), VariableTable()))
            if other := taken.get(tag.lower()):
                advice = f"give it another, as in [plant.variables.my_tag] name = '{name}'"
                problem = f"'{name}' would get the tag '{tag}', like {other}; {advice}"
                raise ScenarioError(problem, "plant.variables")
            taken[tag.lower()] = f"'{name}'"
            signals.append((_signal(tag, variable, table), variable))
    if not any(signal.kind == "measurement" for signal, _ in signals):
        problem = "the FMU has no scalar output; name what is to be measured here"
        raise ScenarioError(problem, "plant.variables")
    return signals


def _signal(tag: str, variable: FmuVariable, table: VariableTable) -> Signal:
    key = f"plant.variables.{tag}"
    kind = table.kind or ("actuator" if variable.causality == "input" else "measurement")
    unit = variable.unit if table.unit is None else table.unit
    low, high = table.range or variable.range
    if table.safe is not None and kind != "actuator":
        raise ScenarioError("is only for an actuator", f"{key}.safe")
    initial = safe = math.nan
    if kind == "measurement":
        if table.initial is not None:
            problem = "is only for an input; set a state's start under [plant.parameters]"
            raise ScenarioError(problem, f"{key}.initial")
        low, high = (low, high) if low < high else (-math.inf, math.inf)
    else:
        if not variable.is_tunable:
            problem = "only an input or a tunable parameter can be written during a run"
            raise ScenarioError(problem, f"{key}.kind")
        if low < variable.range[0] or high > variable.range[1]:
            problem = "must lie within the FMU's own, {:g} to {:g}".format(*variable.range)
            raise ScenarioError(problem, f"{key}.range")
        # Not every exporter keeps the rule that an input has a start value.
        start = 0.0 if math.isnan(variable.start) else variable.start
        initial = start if table.initial is None else table.initial
        if kind == "actuator":
            safe = start if table.safe is None else table.safe
    try:
        return Signal(tag, kind, unit, (low, high), initial=initial, safe=safe)
    except ValueError as error:
        raise ScenarioError(str(error).removeprefix(f"{tag}: "), key) from error


def read_parameters(fmu: FmuDescription, table: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``[plant.parameters]`` by the FMU's names, checked against its types and limits."""
    presets = {name: each for name, each in fmu.variables.items() if each.is_preset}
    given = dict(_flattened(table))
    fields: dict[str, Any] = {}
    for index, name in enumerate(given):
        if name not in presets:
            problem = f"the FMU has no such parameter; {_nearest(name, presets)}"
            if name in fmu.variables and fmu.variables[name].causality == "input":
                problem = f"is an input; set plant.variables.{tag_for(name)}.initial"
            raise ScenarioError(problem, f"plant.parameters.{name}")
        fields[f"field_{index}"] = _annotation(presets[name]), Field(alias=name)
    model = create_model("Parameters", __base__=Settings, **fields)
    return validate(model, given, "plant.parameters").model_dump(by_alias=True)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield values by dotted name, as TOML reads the FMU's name ``tank.area`` as a table."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _annotation(variable: FmuVariable) -> Any:
    if variable.type in ("String", "Boolean"):
        return str if variable.type == "String" else bool
    low, high = variable.range
    if variable.is_whole:
        return Annotated[int, Field(ge=int(low), le=int(high))]
    return Annotated[float, Field(ge=low, le=high)]


def _nearest(name: str, valid: Mapping[str, FmuVariable]) -> str:
    if len(valid) > _MAX_SUGGESTIONS and nearest(name, valid) is None:
        return f"'fmpy info' and its modelDescription.xml show the {len(valid)} that it has"
    return suggest(name, valid)
