"""The faults that the virtual rig can inject, their text form, and the list of active ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from plantloop.core.errors import InputError, suggest
from plantloop.core.settings import Settings
from plantloop.hil.virtual_rig.options import read_table

ReplyKind = Literal[
    "silence", "unacknowledged", "refuse", "late", "pieces", "stray", "garbage", "cut",
    "bad-checksum", "wrong-length", "wrong-address", "wrong-function",
]  # fmt: skip
SensorKind = Literal["open", "over", "under"]
ModuleKind = Literal["wrong-model", "wrong-range", "wrong-format", "intruder", "restart", "trip"]
LineKind = Literal["echo", "unplug"]
Kind = Literal[ReplyKind, SensorKind, ModuleKind, LineKind]

KINDS: tuple[str, ...] = get_args(Kind)
_KEYS = (
    dict.fromkeys(get_args(ReplyKind), ("module", "replies", "seconds"))
    | dict.fromkeys(get_args(SensorKind), ("tag", "seconds"))
    | dict.fromkeys(get_args(ModuleKind), ("module", "seconds"))
    | dict.fromkeys(get_args(LineKind), ("seconds",))
    | dict.fromkeys(("late", "pieces"), ("module", "replies", "seconds", "delay"))
    | {"intruder": ("module", "seconds", "delay"), "trip": ("module",)}
)


class RigFault(Settings):
    """One fault. Its text form is the kind, then ``key=value`` words: ``late module=1 replies=2``.

    Attributes:
        module: The module's address in the scenario; by default every module.
        tag: The measurement whose sensor fails.
        replies: The number of replies after which it ends.
        seconds: The wall seconds after which it ends; for ``restart``, the module's silence.
        delay: The wall seconds by which a reply is late, between its pieces, or between an
            intruder's requests.
    """

    kind: Kind
    module: Annotated[int, Field(ge=0, le=255)] | None = None
    tag: str | None = None
    replies: Annotated[int, Field(ge=1)] | None = None
    seconds: Annotated[float, Field(gt=0)] | None = None
    delay: Annotated[float, Field(ge=0.001, le=60)] | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        keys = _KEYS[self.kind]
        for key, value in self:
            if value is not None and key not in ("kind", *keys):
                raise ValueError(f"{self.kind} takes {', '.join(keys)}, but not {key}")
        if "tag" in keys and self.tag is None:
            raise ValueError(f"{self.kind} needs a tag")
        return self

    @classmethod
    def parse(cls, line: str) -> Self:
        """Read the text form.

        Raises:
            InputError: With what is wrong.
        """
        kind, *words = line.split() or [""]
        if kind not in KINDS:
            raise InputError(f"unknown fault '{kind}'; {suggest(kind, KINDS)}")
        return read_table(cls, assignments([f"kind={kind}", *words]), "", strict=False)

    def __str__(self) -> str:
        given = self.model_dump(exclude_none=True, exclude={"kind"})
        return " ".join([self.kind, *(f"{key}={value}" for key, value in given.items())])


def assignments(words: Sequence[str]) -> dict[str, str]:
    """Read ``key=value`` words."""
    values: dict[str, str] = {}
    for word in words:
        key, _, value = word.partition("=")
        if not key or not value:
            raise InputError(f"expected key=value without spaces, not '{word}'")
        if key in values:
            raise InputError(f"{key} is given twice")
        values[key] = value
    return values


@dataclass
class _EmulatedFault:
    fault: RigFault
    place: tuple[str, int | None, str | None]  # kind, module and tag
    until: float
    replies_left: float

    def matches(self, *place: str | int | None) -> bool:
        return all(part in (None, own) for part, own in zip(place, self.place, strict=True))


class EmulatedFaults:
    """The active faults, oldest first."""

    def __init__(self) -> None:
        self._active: list[_EmulatedFault] = []

    @property
    def active(self) -> list[RigFault]:
        return [each.fault for each in self._active]

    def add(self, fault: RigFault, now: float) -> None:
        """Activate a fault, in place of one of the same kind in the same place."""
        place = (fault.kind, fault.module, fault.tag)
        self._active = [each for each in self._active if each.place != place]
        until = now + (fault.seconds or math.inf)
        self._active.append(_EmulatedFault(fault, place, until, fault.replies or math.inf))

    def clear(self, kind: str | None, module: int | None, tag: str | None) -> int:
        """End the faults that match whatever is given, and return their number."""
        before = len(self._active)
        self._active = [each for each in self._active if not each.matches(kind, module, tag)]
        return before - len(self._active)

    def expire(self, now: float) -> None:
        self._active = [each for each in self._active if now < each.until]

    def find(self, kind: Kind, module: int | None = None, spend: bool = False) -> RigFault | None:
        """Return a fault of this kind on a module or on the line; ``spend`` one of its replies."""
        for each in self._active:
            if each.fault.kind == kind and each.fault.module in (None, module):
                each.replies_left -= spend
                if each.replies_left <= 0:
                    self._active.remove(each)
                return each.fault
        return None
