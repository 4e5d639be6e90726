"""The base of every validated table: scenario sections, plant parameters and law settings."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class Settings(BaseModel):
    """A pydantic model that refuses unknown keys, NaN, infinity, and text given for a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True
    )


def scenario_folder(info: ValidationInfo) -> Path:
    """In a validator, return the folder to which the scenario's paths are relative."""
    return Path((info.context or {}).get("folder", "")).absolute()


def _rising_pair(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not pair[0] < pair[1]:
        raise ValueError("must be [low, high], with low below high")
    return pair


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Span = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], AfterValidator(_rising_pair)]
"""``[low, high]``; either end may be infinite."""
