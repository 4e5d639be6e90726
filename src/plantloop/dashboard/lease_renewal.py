"""Renewal of the leases of manual values on hardware, only while their page is open.

The plant lets a manual value expire, so that a heater never stays on after its operator has left.
A dashboard that renewed leases for as long as it ran would defeat that.
"""

from dataclasses import dataclass, replace
from typing import Protocol

from plantloop.dashboard.rules import MAX_FRAME_AGE, Banner
from plantloop.dashboard.snapshot import AnalogItem, PlantSnapshot

_MAX_INTERVAL = 2.0
# Later in a lease, a renewal might arrive after it has expired, and switch the heater on again.
_USABLE_SHARE = 0.9


class OpenPage(Protocol):
    """An open page. ``seen_at`` is when the newest frame that it has shown was sent."""

    seen_at: float
    user: str


@dataclass
class RenewedLease:
    """A manual value that the plant has accepted from this dashboard."""

    value: float
    page: OpenPage
    source: str
    written_at: float


class LeaseRenewal:
    """The leases of one connection. A lease that has ended is never renewed again."""

    def __init__(self) -> None:
        self._leases: dict[AnalogItem, RenewedLease] = {}

    def add(
        self, item: AnalogItem, value: float, page: OpenPage, snapshot: PlantSnapshot, now: float
    ) -> None:
        """Lease a value that the plant has accepted. ``now`` is from before it was sent."""
        if item.kind == "actuator" and snapshot.on_hardware:
            self._leases[item] = RenewedLease(value, page, snapshot.source, now)

    def drop(self, item: AnalogItem) -> None:
        """Stop renewing an item's lease."""
        self._leases.pop(item, None)

    def has_any_of(self, user: str) -> bool:
        """Return whether a page of this user has set a value that is still leased."""
        return any(lease.page.user == user for lease in self._leases.values())

    def clear(self) -> None:
        """Stop renewing every lease."""
        self._leases.clear()

    def due(self, snapshot: PlantSnapshot, now: float) -> list[tuple[AnalogItem, RenewedLease]]:
        """Drop the leases that a fresh snapshot shows to be over, and return those to write.

        The plant would apply a manual value again after an interlock. So such a lease ends with
        a last write, of the safe value at which the actuator is held.
        """
        last_writes = []
        for item, lease in list(self._leases.items()):
            owner = snapshot.owner(item)
            value = snapshot.reading(item).value
            if (
                snapshot.state not in ("running", "safe")
                or snapshot.source != lease.source
                or (owner is not None and owner.role not in ("manual", "absent"))
                or now - lease.written_at >= _USABLE_SHARE * snapshot.manual_timeout
            ):
                del self._leases[item]
            elif value != lease.value or snapshot.is_interlocked(item):
                del self._leases[item]
                if snapshot.is_interlocked(item):
                    last_writes.append((item, replace(lease, value=value)))
        interval = min(snapshot.manual_timeout / 4, _MAX_INTERVAL)
        return last_writes + [
            (item, lease)
            for item, lease in self._leases.items()
            if _is_open(lease.page, now) and now - lease.written_at >= interval
        ]

    def banner(
        self, item: AnalogItem, page: OpenPage, snapshot: PlantSnapshot, now: float
    ) -> Banner | None:
        """Return the banner that tells a page how long an actuator keeps its manual value."""
        if (lease := self._leases.get(item)) is None:
            return None
        if lease.page is page:
            return Banner("notice", "Manual value renewed while this page stays open")
        if _is_open(lease.page, now):
            return Banner("notice", "Manual value renewed by another page")
        left = max(0.0, lease.written_at + snapshot.manual_timeout - now)
        text = f"The page that set it has closed: safe value in {left:.0f} s unless set again"
        return Banner("warning", text)


def _is_open(page: OpenPage, now: float) -> bool:
    return now - page.seen_at <= MAX_FRAME_AGE
