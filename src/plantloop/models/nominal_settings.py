"""The settings by which a law gets a plant model of its own, apart from the plant that runs."""

from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, ValidationInfo, field_validator

from plantloop.core.errors import ScenarioError, suggest
from plantloop.core.plant import Plant
from plantloop.core.plugins import find_class
from plantloop.core.settings import Settings, scenario_folder
from plantloop.models import plants


class NominalModelSettings(Settings):
    """The law's own model of the process.

    Attributes:
        model: A shipped plant, or ``file.py:Class``.
        parameters: That model's parameters. The plant's are never used.
    """

    model_config = ConfigDict(protected_namespaces=())

    model: str
    parameters: dict[str, Any] = Field(default_factory=dict, validate_default=True)

    @field_validator("model")
    @classmethod
    def _find_model(cls, reference: str, info: ValidationInfo) -> str:
        found, resolved = _find(reference, scenario_folder(info))
        cls.check_model(found, reference)
        return resolved

    @field_validator("parameters")
    @classmethod
    def _fill_in_parameters(cls, given: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if "model" not in info.data:
            return given
        table = _find(info.data["model"], Path())[0].Parameters
        names = [field.alias or name for name, field in table.model_fields.items()]
        for name in given:
            if name not in names:
                raise ValueError(f"the model has no parameter '{name}'; {suggest(name, names)}")
        return table.model_validate(given, context=info.context).model_dump(by_alias=True)

    @classmethod
    def check_model(cls, found: type[Plant], reference: str) -> None:
        """Raise ValueError for a class that the law cannot use."""

    def build_model(self) -> Plant:
        """Return a new instance of the model, with the law's own parameters."""
        model = _find(self.model, Path())[0]
        return model(model.Parameters.model_validate(self.parameters))


def _find(reference: str, folder: Path) -> tuple[type[Plant], str]:
    try:
        return find_class(reference, Plant, plants, folder, "model")
    except ScenarioError as error:
        raise ValueError(error.problem) from error
