"""The messages that wait for one controller."""

from plantloop.core.messages import FaultMessage, PrepareMessage, SampleMessage, ServerMessage
from plantloop.core.setpoint_profile import Points


class Outbox:
    """Holds at most one message of each kind, so only the newest sample is ever on offer.

    The kinds go out in the order of the attributes.
    """

    def __init__(self) -> None:
        self.blow: FaultMessage | None = None
        self.last_sample: SampleMessage | None = None
        self.prepare: PrepareMessage | None = None
        self.offer: SampleMessage | None = None
        self._profiles_sent: dict[str, Points] = {}

    def __bool__(self) -> bool:
        return bool(self.offer or self.prepare or self.last_sample or self.blow)

    def collect(self) -> ServerMessage | None:
        mail: ServerMessage | None
        if self.blow:
            mail, self.blow = self.blow, None
        elif self.last_sample:
            mail, self.last_sample = self._with_new_profiles(self.last_sample), None
        elif self.prepare:
            mail, self.prepare = self.prepare, None
        else:
            mail, self.offer = self.offer and self._with_new_profiles(self.offer), None
        return mail

    def _with_new_profiles(self, offer: SampleMessage) -> SampleMessage:
        new = {
            tag: points
            for tag, points in offer.profiles.items()
            if self._profiles_sent.get(tag, ()) is not points
        }
        self._profiles_sent.update(new)
        # Spelt out, as dataclasses.replace would cost more than a PI law does.
        return SampleMessage(
            offer.role,
            offer.batch,
            offer.sample,
            offer.time,
            offer.measurements,
            offer.setpoints,
            offer.applied,
            new,
            offer.restart,
            offer.complete,
        )
