"""Turns the engine's messages into calls on a law, alike in-process and over OPC UA."""

from collections.abc import Mapping

from plantloop.controllers.law import Law, Sample
from plantloop.controllers.memory import memory_of
from plantloop.plant_server.engine.messages import Answer, Offer, Prepare, Ready
from plantloop.plant_server.engine.plan import Wiring
from plantloop.plant_server.profile import Profile

_MOST_NOTES = 20
_LONGEST_NOTE = 500


class LawRunner:
    """Drives one law. Whatever the law raises passes through."""

    def __init__(self, law: Law, wiring: Wiring) -> None:
        self._law = law
        self._wiring = wiring
        self._profiles: Mapping[str, Profile] = {}

    def handle(self, message: Prepare | Offer) -> Ready | Answer:
        if isinstance(message, Prepare):
            return self._prepare(message.batch)
        sample = self._sample(message)
        values: dict[str, float] = {}
        memory = ""
        if message.role == "act":
            if message.restart:
                self._law.start(sample)
            values = self._step(sample)
        elif message.role == "end":
            self._law.end_batch(sample, message.complete)
            memory = memory_of(self._law) if message.complete else ""
        return Answer(message.batch, message.sample, values, self._take_notes(), memory)

    def _prepare(self, batch: int) -> Ready:
        planned = self._law.prepare(batch) or {}
        if strangers := set(planned).difference(self._wiring.plans):
            raise ValueError(f"prepare() returned {sorted(strangers)}, not in its wiring's plans")
        profiles = {tag: Profile(points).points for tag, points in planned.items()}
        return Ready(batch, profiles, self._take_notes())

    def _take_notes(self) -> tuple[str, ...]:
        notes, self._law._notes = self._law._notes, []
        return tuple(dict.fromkeys(str(note)[:_LONGEST_NOTE] for note in notes[:_MOST_NOTES]))

    def _step(self, sample: Sample) -> dict[str, float]:
        outputs = self._law.step(sample)
        if not isinstance(outputs, Mapping) or outputs.keys() != set(self._wiring.writes):
            wanted = list(self._wiring.writes)
            raise ValueError(f"step() must return a dict with the keys {wanted}, not {outputs!r}")
        return {tag: float(value) for tag, value in outputs.items()}

    def _sample(self, offer: Offer) -> Sample:
        if offer.profiles:
            # A new mapping, so that a sample which the law has kept does not change under it.
            kept = {tag: each for tag, each in self._profiles.items() if tag not in offer.profiles}
            new = {tag: Profile(points) for tag, points in offer.profiles.items() if points}
            self._profiles = kept | new
        return Sample(
            offer.batch,
            offer.sample,
            offer.time,
            offer.measurements,
            offer.setpoints,
            offer.applied,
            self._profiles,
        )
