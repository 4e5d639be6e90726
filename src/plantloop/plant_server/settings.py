"""The base of every validated table: scenario sections, plant parameters and law settings."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


class Settings(BaseModel):
    """A pydantic model that refuses unknown keys, NaN, infinity, and text given for a number."""

    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True
    )


def _rising_pair(pair: list[float]) -> list[float]:
    if len(pair) != 2 or not pair[0] < pair[1]:
        raise ValueError("must be [low, high], with low below high")
    return pair


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Span = Annotated[list[Annotated[float, Field(allow_inf_nan=True)]], AfterValidator(_rising_pair)]
"""``[low, high]``; either end may be infinite."""
