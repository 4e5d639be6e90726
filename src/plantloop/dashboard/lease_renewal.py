"""Manual values on hardware, which the dashboard repeats only while their page is open.

The plant lets a manual write lapse so that a heater never stays on for an operator who has left.
A dashboard that repeated writes for its own whole life would defeat that.
"""

from dataclasses import dataclass
from typing import Protocol

from plantloop.dashboard.rules import LATE_ORDER_SECONDS, Banner
from plantloop.dashboard.snapshot import AnalogItem, PlantSnapshot

_MAX_INTERVAL = 2.0
# So near its end, a repeat might arrive after the lapse, and switch the heater on again.
_USABLE_SHARE = 0.9


class OpenPage(Protocol):
    """An open page. ``seen_at`` is when the newest frame that it has shown was sent."""

    seen_at: float
    user: str


@dataclass
class RenewedLease:
    """A value that the plant has taken from this dashboard."""

    value: float
    viewer: OpenPage
    source: str
    written_at: float


class LeaseRenewal:
    """The holds of one connection. A hold that has ended never comes back by itself."""

    def __init__(self) -> None:
        self._holds: dict[AnalogItem, RenewedLease] = {}

    def take(
        self, item: AnalogItem, value: float, viewer: OpenPage, picture: PlantSnapshot, now: float
    ) -> None:
        """Note a write that the plant has accepted. ``now`` is from before it was sent."""
        if item.kind == "actuator" and picture.on_hardware:
            self._holds[item] = RenewedLease(value, viewer, picture.source, now)

    def drop(self, item: AnalogItem) -> None:
        self._holds.pop(item, None)

    def has_any_of(self, user: str) -> bool:
        """Return whether a page of this user has set a value that is still held."""
        return any(hold.viewer.user == user for hold in self._holds.values())

    def clear(self) -> None:
        self._holds.clear()

    def due(self, picture: PlantSnapshot, now: float) -> list[tuple[AnalogItem, RenewedLease]]:
        """End the holds that a fresh picture shows to be over, and return those to repeat."""
        for item, hold in list(self._holds.items()):
            owner = picture.owner(item)
            if (
                picture.state not in ("running", "safe")
                or picture.source != hold.source
                or picture.reading(item).value != hold.value
                or (owner is not None and owner.role not in ("manual", "absent"))
                or now - hold.written_at >= _USABLE_SHARE * picture.manual_timeout
            ):
                del self._holds[item]
        interval = min(picture.manual_timeout / 4, _MAX_INTERVAL)
        return [
            (item, hold)
            for item, hold in self._holds.items()
            if _is_open(hold.viewer, now) and now - hold.written_at >= interval
        ]

    def note(
        self, item: AnalogItem, viewer: OpenPage, picture: PlantSnapshot, now: float
    ) -> Banner | None:
        """Tell a viewer how long an actuator keeps its manual value."""
        if (hold := self._holds.get(item)) is None:
            return None
        if hold.viewer is viewer:
            return Banner("notice", "Held while this page stays open")
        if _is_open(hold.viewer, now):
            return Banner("notice", "Held by another page")
        left = max(0.0, hold.written_at + picture.manual_timeout - now)
        return Banner(
            "warning", f"Its page has closed: safe value in {left:.0f} s unless set again"
        )


def _is_open(viewer: OpenPage, now: float) -> bool:
    return now - viewer.seen_at <= LATE_ORDER_SECONDS
