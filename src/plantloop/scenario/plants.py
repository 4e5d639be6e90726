"""Resolves the ``[plant]`` table: a model, or the signals of hardware that has none."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from plantloop.classes import find_class
from plantloop.errors import ScenarioError
from plantloop.plant_server import models
from plantloop.plant_server.plant import Plant
from plantloop.plant_server.signals import Signal
from plantloop.scenario.schema import PlantTable, SignalTable
from plantloop.scenario.validation import validate
from plantloop.scenario.wiring import blamed_on


class DescribedPlant(NamedTuple):
    """A plant's part of a scenario.

    Attributes:
        clock: Its defaults for ``[clock]``.
        table: What the resolved scenario's ``[plant]`` gains.
    """

    model: Plant | None
    signals: Sequence[Signal]
    noisy: bool
    clock: dict[str, Any]
    table: dict[str, Any]


def read_plant(table: PlantTable, folder: Path) -> DescribedPlant:
    """Build the model, or the declared signals."""
    if table.twin and table.model is None:
        raise ScenarioError("needs plant.model", "plant.twin")
    if table.model is None:
        return DescribedPlant(None, _declared_signals(table), False, {}, {})
    if table.signals:
        raise ScenarioError("the model has its own; give one or the other", "plant.signals")
    kind, reference = find_class(table.model, Plant, models, folder, "plant.model")
    parameters = validate(kind.Parameters, table.parameters, "plant.parameters", folder)
    with blamed_on("plant"):
        model: Plant = kind(parameters)
        return DescribedPlant(
            model,
            list(model.signals),
            model.noisy or bool(table.sensors) if table.noise is None else table.noise,
            {"sample_time": model.sample_time, "duration": model.batch_length},
            {"model": reference, "parameters": parameters.model_dump(by_alias=True)},
        )


def _declared_signals(table: PlantTable) -> list[Signal]:
    if table.source == "model" or not table.signals:
        advice = "" if table.source == "model" else "; or declare [plant.signals.<tag>]"
        raise ScenarioError(f"is missing{advice}", "plant.model")
    for key in ("parameters", "sensors", "noise"):
        if getattr(table, key):
            raise ScenarioError("needs plant.model", f"plant.{key}")
    return [_declared_signal(tag, each) for tag, each in table.signals.items()]


def _declared_signal(tag: str, table: SignalTable) -> Signal:
    key = f"plant.signals.{tag}"
    if (table.safe is None) == (table.kind == "actuator"):
        problem = "is missing" if table.safe is None else "is only for an actuator"
        raise ScenarioError(problem, f"{key}.safe")
    safe, (low, high) = math.nan if table.safe is None else table.safe, table.range
    if table.safe is not None and not low <= safe <= high:
        raise ScenarioError(f"must lie within the range, {low:g} to {high:g}", f"{key}.safe")
    try:
        return Signal(tag, table.kind, table.unit, (low, high), initial=safe, safe=safe)
    except ValueError as error:
        raise ScenarioError(str(error), key) from error
