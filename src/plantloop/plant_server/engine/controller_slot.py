"""The engine's dealings with one controller: its turn, its answers and its watchdog's count."""

import math
from enum import Enum, auto
from typing import Literal

from plantloop.core.messages import (
    OutputMessage,
    PrepareMessage,
    ReadyMessage,
    Role,
    SampleMessage,
    ServerMessage,
)
from plantloop.core.plan import ControllerPlan, Plan
from plantloop.core.setpoint_profile import Points, SetpointProfile
from plantloop.plant_server.engine.call_log import CallLog
from plantloop.plant_server.engine.outbox import Outbox
from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.engine.records import ControllerCounters, Level, MemoryRecord

ControllerMode = Literal["absent", "active", "standby", "manual", "lost", "halted"]


class SamplePhase(Enum):
    """How far a controller has come in the open sample."""

    IDLE = auto()  # not due, or done
    BLOCKED = auto()  # due, once its masters have answered
    OFFERED = auto()  # its answer is awaited
    CUT_OFF = auto()  # due, but an injected fault keeps the sample from it


class ControllerSlot:
    """A place in the scenario that one controller process at a time may fill.

    Attributes:
        attached: A process holds the seat.
        responsive: Lockstep and cascades wait for its answer. Off from a loss till it is heard.
        excused: The start of a batch does not wait for it. Off again once it is heard.
        in_charge: It owns all of its tags. Otherwise it is a standby.
        manual: An operator has its tags.
        lost: The watchdog has taken its actuators.
        halted: On hardware, its actuators are safe because a master above it was lost.
        failure: Why its law stopped, as the controller reported it, or "".
        ready: It has prepared for the present batch.
        ending: It has yet to acknowledge the last sample of a batch.
        must_start: Its law was not in charge at the sample before.
        silent_samples: Samples in a row on which it should have given a valid answer, and did not.
        offered_at: When the wait for its answer began, in wall seconds.
        answered_at: When its valid answer to the open sample came, or None.
        memory: What its law had learnt after its last complete batch, as JSON; or "".
    """

    def __init__(self, controller: ControllerPlan, plan: Plan, process: ProcessImage) -> None:
        self.name = controller.name
        self.controller = controller
        self.wiring = controller.wiring
        self.tags = frozenset(controller.wiring.owned)
        self.counts = ControllerCounters()
        self.mail = Outbox()
        self.attached = False
        self.responsive = True
        self.skip_ready_wait = False
        self.in_charge = not controller.standby
        self.manual = False
        self.lost = False
        self.halted = False
        self.failure = ""
        self.ready = False
        self.ending = False
        self.must_start = True
        self.turn = SamplePhase.IDLE
        self.silent_samples = 0
        self.offered_at = 0.0
        self.answered_at: float | None = None
        self.memory = ""
        self._plan = plan
        self._process = process
        self._call_log = CallLog(controller, process.emit)
        self._role: Role = "follow"
        self._batch_complete = True
        self._unheard_samples = 0
        self._offer: SampleMessage | None = None
        self._offers_passed = 0
        # What is wrong in the open sample and the one before, so that a spell is noted once.
        self._troubles: set[str] = set()
        self._earlier_troubles: set[str] = set()
        self._last_notes: tuple[str, ...] = ()

    @property
    def standing(self) -> ControllerMode:
        if self.manual:
            return "manual"
        if self.lost:
            return "lost"
        if not self.attached:
            return "absent"
        return "halted" if self.halted else "active" if self.in_charge else "standby"

    @property
    def answering(self) -> bool:
        return (
            self.attached
            and self.responsive
            and self._unheard_samples < self._plan.watchdog_samples
        )

    @property
    def take_over_problem(self) -> str | None:
        """Why it could not take charge at any sample, to follow its name."""
        if not self.answering:
            return "does not answer" if self.attached else "is not connected"
        if bad := self._bad_inputs():
            return f"reads {', '.join(bad)}, which is Bad"
        return None

    @property
    def owes_a_move(self) -> bool:
        """Whether its silence would bring the watchdog closer."""
        return self.in_charge and not self.lost and (self._role == "act" or self.silent_samples > 0)

    @property
    def can_join(self) -> bool:
        """Whether its law could take charge at the present sample."""
        return self.controller.joins_mid_batch or self._process.sample == 0

    def attach(self, now: float, mid_batch: bool) -> None:
        """Seat a process that knows nothing of the run so far."""
        self.attached, self.failure, self.ready, self.ending = True, "", False, False
        self.must_start, self._batch_complete = True, not mid_batch
        self.mail, self._offers_passed = Outbox(), 0
        self.mail.prepare, self.mail.offer = PrepareMessage(self._process.batch), self._offer
        if not self.can_join:
            self.deactivate()
        self.offered_at = now
        self.hear(now)
        self.log_event("info", "attached", "attached")
        process = self._process
        applied = list(dict.fromkeys((*process.actuators, *self.wiring.owned)))
        self._call_log.build(process.batch, process.sample, applied, self.memory)

    def detach(self, failure: str) -> None:
        """Free the seat. The watchdog, not the loss of a connection, decides about safe values."""
        self.attached, self.failure, self.ready = False, failure, False
        if failure:
            self._call_log.answer(None)
            self.responsive, self.skip_ready_wait = False, True
            self.log_event("error", "failed", f"failed: {failure}")
        else:
            self.log_event("warning", "detached", "disconnected")

    def hear(self, now: float) -> None:
        """Take any word from the controller as a sign that it is worth waiting for."""
        if not self.responsive:
            self.offered_at = now
        self.responsive, self.skip_ready_wait = True, False

    def collect(self) -> ServerMessage | None:
        """Hand over the next message, if there is one."""
        mail = self.mail.collect()
        self._call_log.ask(mail)
        if not isinstance(mail, SampleMessage) or mail.role != "act":
            return mail
        if passed := self._offers_passed:
            self._offers_passed = 0
            self.counts.skipped_samples += passed
            self.log_event("info", "skipped", f"skipped {passed} sample(s) to reach the newest")
        mail.restart, self.must_start = self.must_start or self.lost, False
        return mail

    def begin_batch(self) -> None:
        self.ready, self.must_start, self._batch_complete = False, True, True
        self.mail.prepare = PrepareMessage(self._process.batch)

    def take_notes(self, notes: tuple[str, ...]) -> None:
        """Record what the law has to say, unless it said the same in its last reply."""
        for note in notes:
            if note not in self._last_notes:
                self.log_event("warning", "law_note", f"notes: {note}")
        self._last_notes = notes

    def take_ready(self, ready: ReadyMessage, in_time: bool) -> None:
        self._call_log.answer(ready)
        if ready.batch != self._process.batch:
            return
        self.ready = True
        if not in_time or self.manual:
            self._batch_complete = False
            if ready.profiles and not in_time:
                self.log_event("info", "refused", "published its profile after the batch began")
            return
        for tag, points in ready.profiles.items():
            try:
                self._process.set_profile(tag, self._clipped_profile(tag, points))
            except ValueError as error:
                self.counts.refused += 1
                self._batch_complete = False
                self.log_event("warning", "refused", f"had its profile for {tag} refused: {error}")

    def start_batch(self) -> None:
        """Settle the controller's standing as the clock starts."""
        if not self.ready:
            self.skip_ready_wait, self._batch_complete = True, False
            if not self.failure:
                self.log_event("warning", "not_ready", "is not ready; the batch starts without it")

    def deactivate(self) -> None:
        """Take no move from the law, not even for the open sample, until it has started anew."""
        self.must_start, self._batch_complete, self.silent_samples = True, False, 0
        self._role = "follow"
        if self._offer is not None:
            self._offer.role = "follow"

    def open_sample(self, may_act: bool) -> None:
        process = self._process
        self.answered_at = None
        if not may_act:
            self.deactivate()
        if process.sample % self.controller.every:
            return
        self._earlier_troubles, self._troubles = self._troubles, set()
        cut_off = process.injected and process.injected.silences(self.name)
        self.turn = SamplePhase.CUT_OFF if cut_off else SamplePhase.BLOCKED
        self._role = "act" if may_act else "follow"
        if may_act and (bad := self._bad_inputs()):
            self._role = "follow"
            self.counts.bad_inputs += 1
            self._trouble("warning", "bad_input", f"is skipped while {', '.join(bad)} is Bad")

    def release(self, now: float) -> None:
        """Offer the open sample, with the set points as they stand."""
        self.turn, self.offered_at = SamplePhase.OFFERED, now
        self._offer = self.mail.offer = self._make_offer(self._role)

    def take_answer(self, answer: OutputMessage, now: float) -> None:
        self._call_log.answer(answer)
        if answer.sample == self._plan.moves:
            self.ending = False
            if answer.memory:
                self.memory = answer.memory
                self._process.emit(MemoryRecord(self.name, answer.batch, answer.memory))
            return
        offer = self._offer
        if offer is None or (answer.batch, answer.sample) != (offer.batch, offer.sample):
            self.counts.late_answers += bool(answer.values)
            return
        self.turn, self._offer, self.mail.offer, self._unheard_samples = (
            SamplePhase.IDLE,
            None,
            None,
            0,
        )
        if offer.role == "act" and self._apply(answer.values):
            self.answered_at = now
            self.silent_samples = 0
            self.recover()

    def lose(self) -> None:
        self.lost, self._batch_complete = True, False
        if self._process.on_hardware or not self.controller.joins_mid_batch:
            self.deactivate()

    def recover(self) -> None:
        if self.lost:
            self.lost, self.silent_samples = False, 0
            self.log_event("warning", "resumed", "is back in charge")

    def held_up_a_reader(self) -> None:
        """Count a missed deadline for a master whose reader had to run without its answer."""
        if self._role == "act":
            self._trouble("info", "missed_deadline", "missed its deadline")

    def close_sample(self, had_full_period: bool) -> bool:
        """End the controller's turn, and return whether it missed its deadline."""
        if self._process.sample % self.controller.every:
            return False
        unheard = self.turn is not SamplePhase.IDLE
        silent = unheard and self._role == "act"
        if silent:
            self._trouble("info", "missed_deadline", "missed its deadline")
            self._offers_passed += self.attached and self.mail.offer is not None
        if unheard and had_full_period:
            self._unheard_samples += 1
            if (
                self._unheard_samples >= self._plan.watchdog_samples
                and self.turn is not SamplePhase.CUT_OFF
            ):
                self.responsive = False
            if self._unheard_samples == self._plan.watchdog_samples and not self.in_charge:
                self.log_event("warning", "standby_silent", "does not answer, and cannot stand by")
        self.turn, self._offer, self.mail.offer = SamplePhase.IDLE, None, None
        missed = "missed_deadline" in self._troubles
        self.counts.missed_deadlines += missed
        if (silent and had_full_period) or not self._troubles.isdisjoint(("refused", "bad_input")):
            self.silent_samples += 1
        return missed

    def end_batch(self, tripped: bool) -> None:
        """Give the law sample N to learn from. It is kept for a law that is still busy."""
        self.answered_at = None
        self.ending = self.attached
        self._offers_passed = 0
        self.mail.last_sample = self._make_offer("end")
        self.mail.last_sample.complete = (
            self._batch_complete and not tripped and not self._bad_inputs()
        )

    def log_event(self, level: Level, kind: str, what: str) -> None:
        self._process.log_event(level, kind, self.name, f"controller '{self.name}' {what}")

    def _make_offer(self, role: Role) -> SampleMessage:
        process, wiring = self._process, self.wiring
        # A follower does not use the set points, so it must not fix them for the record.
        setpoint = process.value if role == "follow" else process.hand_out
        return SampleMessage(
            role,
            process.batch,
            process.sample,
            process.time,
            measurements={tag: process.measurements[tag] for tag in wiring.measurements},
            setpoints={tag: setpoint(tag) for tag in wiring.setpoints},
            applied=process.applied(wiring.owned),
            profiles={tag: process.profile(tag) for tag in wiring.setpoints},
        )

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

    def _clipped_profile(self, tag: str, points: Points) -> SetpointProfile:
        if tag not in self.wiring.plans:
            raise ValueError("it does not plan that set point")
        signal = self._plan.writable[tag]
        clipped = SetpointProfile(
            (time, signal.clip(value)) for time, value in SetpointProfile(points).points
        )
        if clipped.points != points:
            self.counts.clipped += 1
            self.log_event("info", "clipped", f"had its profile clipped to the range of {tag}")
        return clipped

    def _bad_inputs(self) -> list[str]:
        return [tag for tag in self.wiring.measurements if tag in self._process.faults]

    def _trouble(self, level: Level, kind: str, what: str) -> None:
        if kind not in self._earlier_troubles and kind not in self._troubles:
            self.log_event(level, kind, what)
        self._troubles.add(kind)
