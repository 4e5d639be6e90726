"""The engine's dealings with one controller: its turn, its answers and its watchdog."""

import math
from dataclasses import replace
from enum import Enum, auto

from plantloop.plant_server.engine.journal import Counts, Level
from plantloop.plant_server.engine.messages import Answer, Offer, Prepare, Ready, Role
from plantloop.plant_server.engine.plan import ControllerPlan, Plan
from plantloop.plant_server.engine.process import Process
from plantloop.plant_server.profile import Points, Profile


class Turn(Enum):
    """How far a controller has come in the open sample."""

    IDLE = auto()  # not due, or done
    BLOCKED = auto()  # due, once its masters have answered
    OFFERED = auto()  # its answer is awaited


class Seat:
    """A place in the scenario that one controller process at a time may fill.

    Attributes:
        attached: A process holds the seat.
        awaited: Lockstep and cascades wait for its answer. Off from a loss until it is heard again.
        excused: The start of a batch does not wait for it. Off again once it is heard.
        lost: The watchdog has taken its actuators.
        failure: Why its law stopped, as the controller reported it, or "".
        ready: It has prepared for the present batch.
        ending: It has yet to acknowledge the last sample of a batch.
        offered_at: When the wait for its answer began, in wall seconds.
        answered_at: When its valid answer to the open sample came, or None.
    """

    def __init__(self, controller: ControllerPlan, plan: Plan, process: Process) -> None:
        self.name = controller.name
        self.controller = controller
        self.wiring = controller.wiring
        self.counts = Counts()
        self.attached = False
        self.awaited = True
        self.excused = False
        self.lost = False
        self.failure = ""
        self.ready = False
        self.ending = False
        self.turn = Turn.IDLE
        self.offered_at = 0.0
        self.answered_at: float | None = None
        self._plan = plan
        self._process = process
        self._role: Role = "follow"
        self._must_start = True
        self._unbroken = True
        self._silent_samples = 0
        # What is wrong in the open sample and the one before, so that a spell is noted once.
        self._troubles: set[str] = set()
        self._earlier_troubles: set[str] = set()
        self._last_notes: tuple[str, ...] = ()
        # Mail, in the order of delivery. Only the newest sample is ever on offer.
        self._last_sample: Offer | None = None
        self._prepare: Prepare | None = None
        self._offer: Offer | None = None
        self._offer_taken = False
        self._offers_passed = 0
        self._profiles_sent: dict[str, Points] = {}

    def attach(self, now: float, mid_batch: bool) -> None:
        """Seat a new process, which knows nothing of the run so far."""
        self.attached, self.failure, self.ready, self.ending = True, "", False, False
        self._must_start, self._unbroken = True, not mid_batch
        self._last_sample, self._prepare = None, Prepare(self._process.batch)
        self._offer_taken, self._offers_passed, self._profiles_sent = False, 0, {}
        self.offered_at = now
        self.hear(now)
        self._note("info", "attached", "attached")

    def detach(self, failure: str) -> None:
        """Free the seat. The watchdog, not the loss of a connection, decides about safe values."""
        self.attached, self.failure, self.ready = False, failure, False
        if failure:
            self.awaited, self.excused = False, True
            self._note("error", "failed", f"failed: {failure}")
        else:
            self._note("warning", "detached", "disconnected")

    def hear(self, now: float) -> None:
        """Take any word from the controller as a sign that it is worth waiting for."""
        if not self.awaited:
            self.offered_at = now
        self.awaited, self.excused = True, False

    @property
    def has_mail(self) -> bool:
        return bool(self._last_sample or self._prepare or (self._offer and not self._offer_taken))

    def collect(self) -> Prepare | Offer | None:
        """Hand over the next message, if there is one."""
        if (last_sample := self._last_sample) is not None:
            self._last_sample = None
            return self._with_new_profiles(last_sample)
        if (prepare := self._prepare) is not None:
            self._prepare = None
            return prepare
        if self._offer is None or self._offer_taken:
            return None
        self._offer_taken = True
        if passed := self._offers_passed:
            self._offers_passed = 0
            self.counts.skipped_samples += passed
            self._note("info", "skipped", f"skipped {passed} sample(s) to reach the newest")
        offer = self._with_new_profiles(self._offer)
        if offer.role == "act":
            offer.restart, self._must_start = self._must_start or self.lost, False
        return offer

    def begin_batch(self) -> None:
        self.ready, self._must_start, self._unbroken = False, True, True
        self._prepare = Prepare(self._process.batch)

    def take_notes(self, notes: tuple[str, ...]) -> None:
        """Record what the law has to say, unless it said the same in its last reply."""
        for note in notes:
            if note not in self._last_notes:
                self._note("warning", "law_note", f"notes: {note}")
        self._last_notes = notes

    def take_ready(self, ready: Ready, in_time: bool) -> None:
        if ready.batch != self._process.batch:
            return
        self.ready = True
        if not in_time:
            self._unbroken = False
            if ready.profiles:
                self._note("warning", "refused", "published its profile after the batch began")
            return
        for tag, points in ready.profiles.items():
            try:
                self._process.set_profile(tag, self._clipped_profile(tag, points))
            except ValueError as error:
                self.counts.refused += 1
                self._unbroken = False
                self._note("warning", "refused", f"had its profile for {tag} refused: {error}")

    def start_batch(self) -> None:
        """Settle the controller's standing as the clock starts."""
        if not self.ready:
            self.excused, self._unbroken = True, False
            if not self.failure:
                self._note("warning", "not_ready", "is not ready; the batch starts without it")

    def open_sample(self, tripped: bool) -> None:
        process = self._process
        self.answered_at = None
        if tripped:
            self._must_start, self._unbroken, self._silent_samples = True, False, 0
        if process.sample % self.controller.every:
            return
        self._earlier_troubles, self._troubles = self._troubles, set()
        self.turn = Turn.BLOCKED
        self._role = "follow" if tripped else "act"
        if not tripped and (bad := self._bad_inputs()):
            self._role = "follow"
            self.counts.bad_inputs += 1
            self._trouble("warning", "bad_input", f"is skipped while {', '.join(bad)} is Bad")

    def release(self, now: float) -> None:
        """Offer the open sample, with the set points as they stand."""
        self.turn, self.offered_at = Turn.OFFERED, now
        self._offer, self._offer_taken = self._make_offer(self._role), False

    def take_answer(self, answer: Answer, now: float) -> None:
        if answer.sample == self._plan.moves:
            self.ending = False
            return
        offer = self._offer
        if offer is None or (answer.batch, answer.sample) != (offer.batch, offer.sample):
            self.counts.late_answers += bool(answer.values)
            return
        self.turn, self._offer = Turn.IDLE, None
        if offer.role == "act" and self._apply(answer.values):
            self.answered_at = now
            self._silent_samples = 0
            self.recover()

    def recover(self) -> None:
        if self.lost:
            self.lost, self._silent_samples = False, 0
            self._note("warning", "resumed", "is back in charge")

    def held_up_a_reader(self) -> None:
        """Count a missed deadline for a master whose reader had to run without its answer."""
        if self._role == "act":
            self._trouble("info", "missed_deadline", "missed its deadline")

    def close_sample(self, had_full_period: bool) -> bool:
        """End the controller's turn, and return whether it missed its deadline."""
        if self._process.sample % self.controller.every:
            return False
        silent = self.turn is not Turn.IDLE and self._role == "act"
        if silent:
            self._trouble("info", "missed_deadline", "missed its deadline")
            self._offers_passed += self.attached and not self._offer_taken
        self.turn, self._offer = Turn.IDLE, None
        missed = "missed_deadline" in self._troubles
        self.counts.missed_deadlines += missed
        if (silent and had_full_period) or not self._troubles.isdisjoint(("refused", "bad_input")):
            self._silent_samples += 1
            if silent and self._silent_samples >= self._plan.watchdog_samples:
                self.awaited = False
        return missed

    def run_watchdog(self) -> None:
        if self._silent_samples >= self._plan.watchdog_samples:
            self.lose(f"gave no valid answer on {self._silent_samples} samples in a row")

    def lose(self, why: str) -> None:
        """Put the controller's actuators at their safe values until it answers again."""
        if self.lost:
            return
        self.lost, self._unbroken = True, False
        self._process.go_safe(self.wiring.writes)
        effects = [
            f"{tag} goes to its safe value" if tag in self._process.actuators else f"{tag} is held"
            for tag in self.wiring.owned
        ]
        self._note("error", "lost", "; ".join([f"is lost: it {why}", *effects]))

    def end_batch(self, tripped: bool) -> None:
        """Give the law sample N to learn from. It is kept for a law that is still busy."""
        self.answered_at = None
        self.ending = self.attached
        self._offers_passed = 0
        self._last_sample = self._make_offer("end")
        self._last_sample.complete = self._unbroken and not tripped and not self._bad_inputs()

    def _make_offer(self, role: Role) -> Offer:
        process, wiring = self._process, self.wiring
        return Offer(
            role,
            process.batch,
            process.sample,
            process.time,
            measurements={tag: process.measurements[tag] for tag in wiring.measurements},
            setpoints={tag: process.hand_out(tag) for tag in wiring.setpoints},
            applied=process.applied(wiring.owned),
            profiles={tag: process.profile(tag) for tag in wiring.setpoints},
        )

    def _with_new_profiles(self, offer: Offer) -> Offer:
        new = {
            tag: points
            for tag, points in offer.profiles.items()
            if self._profiles_sent.get(tag, ()) is not points
        }
        self._profiles_sent.update(new)
        return replace(offer, profiles=new)

    def _apply(self, values: dict[str, float]) -> bool:
        """Put an answer in force, whole or not at all."""
        if values.keys() != set(self.wiring.writes) or not all(map(math.isfinite, values.values())):
            self.counts.refused += 1
            self._trouble("warning", "refused", f"had its answer refused: {values}")
            return False
        clipped = {tag: self._plan.writable[tag].clip(value) for tag, value in values.items()}
        if clipped != values:
            self.counts.clipped += 1
            tags = ", ".join(tag for tag in values if values[tag] != clipped[tag])
            self._trouble("info", "clipped", f"was clipped to the range of {tags}")
        self._process.set(clipped)
        return True

    def _clipped_profile(self, tag: str, points: Points) -> Profile:
        if tag not in self.wiring.plans:
            raise ValueError("it does not plan that set point")
        signal = self._plan.writable[tag]
        clipped = Profile((time, signal.clip(value)) for time, value in Profile(points).points)
        if clipped.points != points:
            self.counts.clipped += 1
            self._note("info", "clipped", f"had its profile clipped to the range of {tag}")
        return clipped

    def _bad_inputs(self) -> list[str]:
        return [tag for tag in self.wiring.measurements if tag in self._process.faults]

    def _trouble(self, level: Level, kind: str, what: str) -> None:
        if kind not in self._earlier_troubles and kind not in self._troubles:
            self._note(level, kind, what)
        self._troubles.add(kind)

    def _note(self, level: Level, kind: str, what: str) -> None:
        self._process.note(level, kind, self.name, f"controller '{self.name}' {what}")
