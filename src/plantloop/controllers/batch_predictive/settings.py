"""The settings that ``inmpc`` and ``batch_mpc`` share."""

from collections.abc import Sized
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from plantloop.classes import find_class
from plantloop.errors import ScenarioError, suggest
from plantloop.plant_server import models
from plantloop.plant_server.ode_model import OdeModel
from plantloop.plant_server.plant import Plant
from plantloop.plant_server.settings import Positive, Settings, Span, scenario_folder


def _distinct(tags: list[str]) -> list[str]:
    if not tags or len(set(tags)) < len(tags):
        raise ValueError("must name at least one tag, and none twice")
    return tags


Tags = Annotated[list[str], Field(max_length=10), AfterValidator(_distinct)]
PredictionHorizon = Annotated[int, Field(ge=1, le=200)]
ControlHorizon = Annotated[int, Field(ge=1, le=20)]
Pole = Annotated[float, Field(ge=0, lt=1)]
Allowance = Annotated[float, Field(gt=0, allow_inf_nan=True)]
"""The greatest size of a change; it may be infinite."""


class BatchSettings(Settings):
    """Each list follows the order of ``measurements`` or of ``actuators``, in their units.

    Attributes:
        model: The law's own model: a shipped OdeModel, or ``file.py:Class``.
        parameters: That model's parameters. The plant's are never used.
        measurements: The controlled measurements.
        actuators: The actuators that the law writes.
        setpoints: The set points that it follows; by default those named like the measurements.
        output_weights: The cost of each measurement's squared error.
        move_weights: The cost of each actuator's squared change.
        output_limits: ``[low, high]`` for each measurement. They are soft; by default none.
        limits: ``[low, high]`` for each actuator; by default its range.
        move_limits: Each actuator's greatest change from one sample to the next; by default none.
    """

    per_measurement: ClassVar[tuple[str, ...]] = ("setpoints", "output_weights", "output_limits")
    per_actuator: ClassVar[tuple[str, ...]] = ("move_weights", "limits", "move_limits")

    model: str
    parameters: dict[str, Any] = Field(default_factory=dict, validate_default=True)
    measurements: Tags
    actuators: Tags
    setpoints: list[str] | None = None
    output_weights: list[Positive]
    move_weights: list[Positive]
    output_limits: list[Span] | None = None
    limits: list[Span] | None = None
    move_limits: list[Allowance] | None = None

    @field_validator("model")
    @classmethod
    def _find_model(cls, reference: str, info: ValidationInfo) -> str:
        return _model_class(reference, scenario_folder(info))[1]

    @field_validator("parameters")
    @classmethod
    def _fill_in_parameters(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "model" not in info.data:
            return given
        table = _model_class(info.data["model"], Path())[0].Parameters
        names = [field.alias or name for name, field in table.model_fields.items()]
        for name in given:
            if name not in names:
                raise ValueError(f"the model has no parameter '{name}'; {suggest(name, names)}")
        return table.model_validate(given, context=info.context).model_dump(by_alias=True)

    @field_validator("*")
    @classmethod
    def _one_for_each(cls, entries: Any, info: ValidationInfo) -> Any:
        for key, names in (("measurements", cls.per_measurement), ("actuators", cls.per_actuator)):
            tags = info.data.get(key) if info.field_name in names else None
            if tags and isinstance(entries, Sized) and len(entries) != len(tags):
                raise ValueError(f"needs one entry for each of {', '.join(tags)}")
        return entries

    def build_model(self) -> OdeModel:
        """Return a new instance of the model, with the law's own parameters."""
        model = _model_class(self.model, Path())[0]
        return model(model.Parameters.model_validate(self.parameters))


def _model_class(reference: str, folder: Path) -> tuple[type[OdeModel], str]:
    try:
        found, resolved = find_class(reference, Plant, models, folder, "model")
    except ScenarioError as error:
        raise ValueError(error.problem) from error
    if not issubclass(found, OdeModel):
        raise ValueError(f"'{reference}' does not offer its equations; it must be an OdeModel")
    return found, resolved
