"""Leases: a client's hold on an actuator of hardware, which lapses unless it is renewed."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from plantloop.plant_server.engine.process_image import ProcessImage


class Caller(Protocol):
    """A client's session."""

    @property
    def who(self) -> str:
        """The client's name in the record."""


class _Lease(NamedTuple):
    holder: Caller
    renewed_at: float


class Leases:
    """An actuator whose lease ends without a successor goes to its safe value."""

    def __init__(self, process: ProcessImage, seconds: float) -> None:
        self._process = process
        self._seconds = seconds
        self._leases: dict[str, _Lease] = {}

    def holder(self, tag: str) -> Caller | None:
        """Return the client that has an actuator, if any."""
        return self._leases[tag].holder if tag in self._leases else None

    def grant(self, tags: Iterable[str], holder: Caller, now: float) -> None:
        """Start or renew a hold on those of the tags that are actuators of hardware."""
        if self._process.on_hardware:
            actuators = (tag for tag in tags if tag in self._process.actuators)
            self._leases.update(dict.fromkeys(actuators, _Lease(holder, now)))

    def revoke(self, tags: Iterable[str]) -> None:
        """End the hold on tags that something else now sets."""
        for tag in tags:
            self._leases.pop(tag, None)

    def transfer(self, holder: Caller, successor: Caller) -> None:
        """Pass a client's holds to its new session. They lapse when they would have."""
        for tag, lease in self._leases.items():
            if lease.holder is holder:
                self._leases[tag] = lease._replace(holder=successor)

    def expire(self, now: float) -> None:
        """End the leases that were not renewed in time."""
        for tag, lease in list(self._leases.items()):
            if now - lease.renewed_at >= self._seconds:
                self._lapse(tag, f"did not repeat its write within {self._seconds:g} s")

    def disconnect(self, holder: Caller) -> None:
        """End the leases of a client that has disconnected."""
        for tag, lease in list(self._leases.items()):
            if lease.holder is holder:
                self._lapse(tag, "disconnected")

    def _lapse(self, tag: str, why: str) -> None:
        who = self._leases.pop(tag).holder.who
        self._process.go_safe([tag])
        self._process.log_event(
            "warning", "lapsed", tag, f"{tag} goes to its safe value: {who} {why}"
        )
