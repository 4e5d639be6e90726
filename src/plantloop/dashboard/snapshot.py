"""The dashboard's data on a plant: its layout, and its state at one Read."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

ItemKind = Literal["measurement", "actuator", "setpoint", "disturbance", "prediction", "residual"]

_RECURRING = ("missed_deadline", "skipped", "stall", "clipped")


class AnalogItem(NamedTuple):
    """An analog item. ``node`` is the name in its NodeId."""

    node: str
    kind: ItemKind
    tag: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class PlantLayout:
    """The plant's analog items and controllers, as found by browsing."""

    items: tuple[AnalogItem, ...] = ()
    controllers: tuple[str, ...] = ()

    def of_kind(self, kind: ItemKind) -> list[AnalogItem]:
        return [item for item in self.items if item.kind == kind]

    def find(self, kind: ItemKind, tag: str) -> AnalogItem | None:
        return next((item for item in self.items if (item.kind, item.tag) == (kind, tag)), None)


class ItemReading(NamedTuple):
    """A value, or NaN and the name of the status code that says why there is none."""

    value: float = math.nan
    fault: str = ""


class ControllerStatus(NamedTuple):
    """A controller's role, and the tags that it writes when it is in charge.

    Attributes:
        missed_at: The time at which its count of missed deadlines was last seen to rise.
        is_late: Whether that time is recent.
    """

    name: str
    role: str
    tags: tuple[str, ...] = ()
    missed_deadlines: int = 0
    missed_at: float = -math.inf
    is_late: bool = False


class LoggedEvent(NamedTuple):
    """An entry of the plant's event log."""

    batch: int
    time: float
    level: str
    message: str


@dataclass(frozen=True)
class PlantSnapshot:
    """The plant at one moment, from one Read.

    Attributes:
        outputs: Whether the outputs are confirmed; ``unknown`` from a server too old to tell.
        alarm: The hardware's own alarm, or "".
        record: The reason why the run is not being recorded, or "".
        speed: Simulated seconds per wall second; 0 in lockstep.
        readings: By the name of each item's node.
        events: Oldest first.
    """

    layout: PlantLayout = PlantLayout()
    scenario: str = ""
    state: str = ""
    reason: str = ""
    source: str = "model"
    sources: tuple[str, ...] = ()
    swap: str = ""
    outputs: str = "unknown"
    outputs_reason: str = ""
    alarm: str = ""
    record: str = ""
    batch: int = 1
    time: float = 0.0
    speed: float = 1.0
    paused: bool = False
    manual_timeout: float = 30.0
    readings: Mapping[str, ItemReading] = field(default_factory=dict)
    controllers: tuple[ControllerStatus, ...] = ()
    events: tuple[LoggedEvent, ...] = ()

    @property
    def on_hardware(self) -> bool:
        return self.source != "model"

    def reading(self, item: AnalogItem) -> ItemReading:
        return self.readings.get(item.node, ItemReading(fault="BadWaitingForInitialData"))

    def controller(self, name: str) -> ControllerStatus:
        return next(each for each in self.controllers if each.name == name)

    def owner(self, item: AnalogItem) -> ControllerStatus | None:
        """Return the controller that owns an item, or that will own it once attached."""
        writers = [each for each in self.controllers if item.tag in each.tags]
        # An absent one may be a standby, so any other comes first.
        ranked = sorted(writers, key=lambda each: each.role == "absent")
        return next((each for each in ranked if each.role != "standby"), None)


def parse_events(entries: Sequence[str]) -> tuple[LoggedEvent, ...]:
    """Read the JSON entries of ``Plant.Status.Events``, skipping any that are malformed.

    Of the kinds that can recur at every sample, only each subject's newest is kept.
    """
    events = []
    seen = set()
    for entry in reversed(entries):
        with suppress(ValueError, TypeError, KeyError, OverflowError):
            found = json.loads(entry)
            topic = found["kind"], found["subject"]
            if topic[0] not in _RECURRING or topic not in seen:
                position = int(found["batch"]), float(found["time"])
                events.append(LoggedEvent(*position, str(found["level"]), str(found["message"])))
            seen.add(topic)
    return tuple(reversed(events))
