"""The kinds of setting that several laws share, so that each is checked and refused alike."""

from collections import Counter
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, ValidationInfo

_Entry = TypeVar("_Entry")


def _distinct(tags: list[str]) -> list[str]:
    if not tags:
        raise ValueError("must name at least one tag")
    if repeated := [tag for tag, count in Counter(tags).items() if count > 1]:
        raise ValueError(f"names '{repeated[0]}' twice")
    return tags


def one_for_each(key: str) -> AfterValidator:
    """Return the check that a list is as long as the tags of ``key``, an earlier field."""

    def check(entries: list[Any], info: ValidationInfo) -> list[Any]:
        tags = info.data.get(key)
        if tags and len(entries) != len(tags):
            wanted = f"one entry for each of the {key} ({', '.join(tags)})"
            raise ValueError(f"needs {wanted}, but has {len(entries)}")
        return entries

    return AfterValidator(check)


Tags = Annotated[list[str], AfterValidator(_distinct)]
PerMeasurement = Annotated[list[_Entry], one_for_each("measurements")]
PerActuator = Annotated[list[_Entry], one_for_each("actuators")]

Horizon = Annotated[int, Field(ge=1, le=200)]
Pole = Annotated[float, Field(ge=0, lt=1)]
MaxChange = Annotated[float, Field(gt=0, allow_inf_nan=True)]
"""The greatest size of a change; it may be infinite."""
