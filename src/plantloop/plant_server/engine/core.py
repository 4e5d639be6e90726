"""The sample engine. Requests and a time go in; rows, events and offers come out.

A shell calls ``tick`` whenever ``next_tick`` has come, and asks for ``next_tick`` again after
anything it hands in. Every ``now`` is in wall seconds on one monotonic clock.
"""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Literal

from plantloop.errors import DivergenceError, PlantloopError, describe, suggest
from plantloop.plant_server.engine.clock import Clock
from plantloop.plant_server.engine.journal import Counts, Event, Outcome, Row
from plantloop.plant_server.engine.messages import Answer, Offer, Prepare, Ready
from plantloop.plant_server.engine.plan import Change, Context, Plan, Wiring
from plantloop.plant_server.engine.process import Process
from plantloop.plant_server.engine.seat import Seat, Turn
from plantloop.plant_server.engine.trips import Trips
from plantloop.plant_server.plant import Plant
from plantloop.plant_server.profile import TIME_TOLERANCE

State = Literal["waiting", "running", "safe", "tripped", "finished"]

AT_ONCE = -math.inf
NEVER = math.inf


class RefusedError(PlantloopError):
    """The engine will not do this now."""


class OutOfRangeError(RefusedError):
    """A written value is not finite, or outside its tag's range."""


class OwnedError(RefusedError):
    """A written tag belongs to a controller."""


class _Phase(Enum):
    WAITING = auto()  # sample 0 is published, and the laws get ready
    RUNNING = auto()
    ENDING = auto()  # sample N is published, and the laws learn from it
    FINISHED = auto()


class Engine:
    """Runs a plan on a plant. Sample 0 of batch 1 is there as soon as it is built.

    Attributes:
        process: Where the run is, and the value of every tag.
        started: The clock of the first batch has started.
        outcome: How the run ended, or None while it goes on.
        error: The exception with which the plant failed, if it did.
        samples_closed: The number of rows emitted.
    """

    def __init__(self, plan: Plan, plant: Plant, emit: Callable[[Row | Event], None]) -> None:
        self.plan = plan
        self.process = Process(plan, plant, emit)
        self.started = False
        self.outcome: Outcome | None = None
        self.error: Exception | None = None
        self.samples_closed = 0
        self._emit = emit
        self._clock = Clock(None if plan.speed is None else plan.sample_time / plan.speed)
        self._trips = Trips(plan)
        self._seats = {each.name: Seat(each, plan, self.process) for each in plan.controllers}
        self._masters = {
            each.name: [self._seats[name] for name in plan.masters(each)]
            for each in plan.controllers
        }
        self._phase = _Phase.WAITING
        self._ready_by = NEVER
        self._changes: deque[Change] = deque()
        self._row_is_open = False
        self._guarded(self._begin_batch, 1)

    @property
    def state(self) -> State:
        if self._phase is _Phase.FINISHED:
            return "finished"
        if self._trips.latched:
            return "tripped"
        if self._phase is _Phase.WAITING:
            return "waiting"
        return "safe" if self._actuators_of_lost_owners() else "running"

    @property
    def reason(self) -> str:
        """What holds the plant in its present state, in words; "" when all is well."""
        if self.outcome is not None:
            return self.outcome.reason
        if self._trips.latched:
            return self._trips.obstacle() or f"ready for a reset; at the trip {self._trips.latched}"
        if self._phase is _Phase.WAITING and (late := self._unready()):
            return "waiting for " + ", ".join(seat.name for seat in late)
        return self.lost_owners

    @property
    def lost_owners(self) -> str:
        """The controllers that have failed or are lost, in words; "" if there are none."""
        return "; ".join(
            f"controller '{seat.name}' "
            + (f"failed: {seat.failure}" if seat.failure else "is lost")
            for seat in self._seats.values()
            if seat.failure or (seat.lost and seat.wiring.owned)
        )

    @property
    def counts(self) -> dict[str, Counts]:
        return {name: seat.counts for name, seat in self._seats.items()}

    @property
    def stepped_by_hand(self) -> bool:
        """Whether only ``step`` moves the plant: lockstep without controllers."""
        return self._clock.period is None and not self._seats

    def open_row(self) -> Row | None:
        """Return the present sample as it stands, unless its row has been emitted."""
        return self._row(0) if self._row_is_open else None

    def attach(self, name: str, wiring: Wiring, now: float) -> Context:
        """Give a controller its seat, which a lost process gives up to a new one."""
        seat = self._seats.get(name)
        if seat is None:
            raise RefusedError(f"its scenario has no such controller; {suggest(name, self._seats)}")
        if wiring != seat.wiring:
            raise RefusedError(f"its scenario wires that controller otherwise: {seat.wiring}")
        if self._phase is _Phase.FINISHED:
            raise RefusedError("its run has finished")
        if seat.attached and not seat.lost:
            raise RefusedError("a controller of that name is already attached")
        seat.attach(now, mid_batch=self._phase is not _Phase.WAITING)
        if not self.started and all(each.attached for each in self._seats.values()):
            self._ready_by = now + self.plan.ready_timeout
        return self.plan.context(seat.controller)

    def detach(self, name: str, now: float, failure: str = "") -> None:
        """Take note that a controller has gone, with its law's error if it reported one."""
        if self._phase is not _Phase.FINISHED:
            self._seats[name].detach(failure)
            if not self.started:
                self._ready_by = NEVER
            self._release_readers(now)

    def has_mail(self, name: str) -> bool:
        return self._phase is not _Phase.FINISHED and self._seats[name].has_mail

    def collect(self, name: str) -> Prepare | Offer | None:
        """Hand over the next message for an attached controller, if there is one."""
        return self._seats[name].collect() if self.has_mail(name) else None

    def receive(self, name: str, reply: Ready | Answer | None, now: float) -> None:
        """Take an attached controller's reply, or None as a mere sign of life."""
        if self._phase is _Phase.FINISHED:
            return
        seat = self._seats[name]
        seat.hear(now)
        if reply is not None:
            seat.take_notes(reply.notes)
        if isinstance(reply, Ready):
            seat.take_ready(reply, in_time=self._phase is _Phase.WAITING)
        elif reply is not None:
            self._guarded(seat.take_answer, reply, now)
            self._release_readers(now)

    def write(self, tag: str, value: float) -> None:
        """Take a plain client's value for an actuator, a set point or a disturbance."""
        signal = self.plan.writable[tag]
        if not signal.admits(value):
            raise OutOfRangeError(f"{value:g} is outside {signal.range_text}")
        if tag in self.plan.owners:
            raise OwnedError(f"controller '{self.plan.owners[tag]}' owns it")
        if self.state == "finished" or (self.state == "tripped" and signal.kind == "actuator"):
            raise RefusedError(f"the plant is {self.state}")
        if value != self.process.value(tag) or signal.kind == "setpoint":
            self.process.note("debug", "write", tag, f"a client set {self._setting(tag, value)}")
        self._guarded(self.process.set, {tag: value})

    def reset(self) -> None:
        """Clear a trip. Laws start again from the safe values at the next sample."""
        if self._phase is _Phase.FINISHED:
            raise RefusedError("the run has finished")
        if not self._trips.latched:
            return
        if obstacle := self._trips.obstacle():
            raise RefusedError(obstacle)
        self._trips.reset()
        self.process.note("warning", "reset", "", "the trip was reset")

    def step(self, now: float) -> int:
        """Publish the next sample for a client that paces the plant, and return its number.

        Should the plant fail in this step, the run ends and ``error`` is set.
        """
        if not self.stepped_by_hand:
            raise RefusedError("only a lockstep plant without controllers is stepped by hand")
        if self._phase is _Phase.FINISHED:
            raise RefusedError("the run has finished")
        self.tick(now)
        self._guarded(self._next_batch if self._phase is _Phase.ENDING else self._next_sample, now)
        self.tick(now)
        return self.process.sample

    def stop(self, outcome: Outcome) -> None:
        """End the run. A trip or a lost owner outranks a completion or an interruption."""
        if self._phase is _Phase.FINISHED:
            return
        if outcome.status != "failed":
            if self._trips.latched:
                outcome = Outcome("tripped", self._trips.latched)
            elif lost := self.lost_owners:
                outcome = Outcome("failed", lost)
        if self._row_is_open:
            self._close_row(0)
        self._phase, self.outcome = _Phase.FINISHED, outcome
        message = ": ".join(filter(None, (f"the run ended as {outcome.status}", outcome.reason)))
        self.process.note("info", "finished", "", message)

    def next_tick(self) -> float:
        """Return the time at which ``tick`` next has work to do."""
        seats, clock = self._seats.values(), self._clock
        if self._phase is _Phase.RUNNING:
            if clock.period is None:
                return self._next_lockstep_tick()
            blocked = any(seat.turn is Turn.BLOCKED for seat in seats)
            return clock.due(self.process.sample + (0.5 if blocked else 1))
        if self._phase is _Phase.WAITING:
            return self._ready_by if self._unready() else AT_ONCE
        if self._phase is _Phase.FINISHED:
            return NEVER
        if not seats and self.process.batch < self.plan.batches:
            # Nobody acknowledges sample N, so it stays for a period or until the next step.
            return NEVER if clock.period is None else clock.due(self.process.sample + 1)
        learning = any(seat.ending and seat.attached and seat.awaited for seat in seats)
        return self._ready_by if learning else AT_ONCE

    def tick(self, now: float) -> None:
        """Do what is due, taking one sample at most, so that a shell stays responsive."""
        if now < self.next_tick():
            return
        if self._phase is _Phase.WAITING:
            self._guarded(self._start_clock, now)
        elif self._phase is _Phase.ENDING:
            self._guarded(self._next_batch, now)
        elif self._clock.period is None:
            self._guarded(self._tick_lockstep, now)
        elif now < self._clock.due(self.process.sample + 1):
            self._release_readers(now, out_of_time=True)
        else:
            self._guarded(self._next_sample, now)

    def _next_lockstep_tick(self) -> float:
        seats = self._seats.values()
        if waits := [seat.offered_at for seat in self._awaited_answers()]:
            return min(waits) + self.plan.lockstep_timeout
        # With nobody to set the pace, a run without end would only fill the disk.
        deserted = self.plan.moves is None and all(seat.lost and not seat.awaited for seat in seats)
        return NEVER if deserted or not seats else AT_ONCE

    def _tick_lockstep(self, now: float) -> None:
        awaited, timeout = self._awaited_answers(), self.plan.lockstep_timeout
        if not awaited:
            self._next_sample(now)
            return
        for seat in awaited:
            if now >= seat.offered_at + timeout:
                seat.awaited = False
                seat.lose(f"was silent for {timeout:g} s")
        self._release_readers(now)

    def _begin_batch(self, batch: int) -> None:
        self._phase = _Phase.WAITING
        changes = [change for change in self.plan.changes if change.from_batch <= batch]
        self._changes = deque(sorted(changes, key=lambda change: change.at))
        tripped = self._trips.latched
        held = self.process.actuators if tripped else self._actuators_of_lost_owners()
        self.process.begin_batch(batch, hold_safe=held)
        for seat in self._seats.values():
            seat.begin_batch()
        self._publish()

    def _start_clock(self, now: float) -> None:
        self._phase, self.started = _Phase.RUNNING, True
        self._clock.start(now)
        self.process.note("info", "batch_started", "", f"batch {self.process.batch} started")
        for seat in self._seats.values():
            if seat.ready and seat.lost and not self._trips.latched:
                # It gets the batch that it would have had, not one that starts from safe values.
                seat.recover()
                owned = [tag for tag in seat.wiring.writes if tag in self.process.actuators]
                self.process.set({tag: float(self.plan.writable[tag].initial) for tag in owned})
            seat.start_batch()
        self._open_sample(now)

    def _next_sample(self, now: float) -> None:
        clock, process = self._clock, self.process
        full_period = clock.gave_full_period(now)
        seats = self._seats.values()
        self._close_row(sum(seat.close_sample(full_period) for seat in seats))
        process.advance()
        was_behind = clock.behind
        clock.take(process.sample, now)
        if clock.behind and not was_behind:
            message = f"the plant is {clock.lateness:.3g} s behind its clock, and catches up"
            process.note("info", "stall", "", message)
        for seat in seats:
            seat.run_watchdog()
        self._publish()
        if process.sample != self.plan.moves:
            self._open_sample(now)
            return
        self._phase, self._ready_by = _Phase.ENDING, now + self.plan.ready_timeout
        process.begin_moves()
        for seat in seats:
            seat.end_batch(tripped=bool(self._trips.latched))
        self._close_row(0)

    def _next_batch(self, now: float) -> None:
        if self.process.batch == self.plan.batches:
            self.stop(Outcome("completed"))
        else:
            self._begin_batch(self.process.batch + 1)

    def _publish(self) -> None:
        process = self.process
        while self._changes and self._changes[0].at <= process.time + TIME_TOLERANCE:
            self._apply_change(self._changes.popleft())
        process.measure()
        if self._trips.observe(process.measurements):
            process.go_safe(process.actuators)
            message = f"tripped: {self._trips.latched}; every actuator goes to its safe value"
            process.note("error", "trip", "", message)
        self._row_is_open = True

    def _apply_change(self, change: Change) -> None:
        process = self.process
        no_moves = self._trips.latched or process.sample == self.plan.moves
        for tag, value in change.values.items():
            setting = self._setting(tag, value)
            if no_moves and tag in process.actuators:
                process.note("warning", "refused", tag, f"no move is possible to set {setting}")
            else:
                process.set({tag: value})
                process.note("info", "change", tag, f"the scenario set {setting}")

    def _open_sample(self, now: float) -> None:
        self.process.begin_moves()
        for seat in self._seats.values():
            seat.open_sample(tripped=bool(self._trips.latched))
        self._release_readers(now)

    def _release_readers(self, now: float, out_of_time: bool = False) -> None:
        """Offer the sample to each controller whose masters have answered or will not."""
        for seat in self._seats.values():
            if seat.turn is not Turn.BLOCKED:
                continue
            busy = [master for master in self._masters[seat.name] if master.turn is not Turn.IDLE]
            if out_of_time or not any(master.awaited for master in busy):
                for master in busy:
                    master.held_up_a_reader()
                seat.release(now)

    def _row(self, missed_deadlines: int) -> Row:
        process, clock = self.process, self._clock
        answers = [at for seat in self._seats.values() if (at := seat.answered_at) is not None]
        return Row(
            process.batch,
            process.sample,
            process.time,
            process.row_values(),
            process.faults,
            clock.wall_time,
            clock.lateness,
            max(answers) - clock.taken_at if answers else math.nan,
            missed_deadlines,
        )

    def _close_row(self, missed_deadlines: int) -> None:
        row = self._row(missed_deadlines)
        self._row_is_open = False
        self._emit(row)
        self.samples_closed += 1

    def _guarded(self, action: Callable[..., None], *arguments: object) -> None:
        """Run an action that reaches the plant, whose code may be the user's and may raise."""
        try:
            action(*arguments)
        except Exception as error:
            process = self.process
            where = f"at sample {process.sample} of batch {process.batch} ({process.time:g} s)"
            if isinstance(error, DivergenceError):
                reason = f"the model diverged {where}: {error}"
            else:
                reason = f"the plant failed {where}: {describe(error)}"
            self.error = error
            process.note("error", "plant_failed", "", reason)
            self.stop(Outcome("failed", reason))
            process.invalidate()

    def _awaited_answers(self) -> list[Seat]:
        return [seat for seat in self._seats.values() if seat.turn is Turn.OFFERED and seat.awaited]

    def _unready(self) -> list[Seat]:
        # The run never starts without its controllers; a later batch may.
        unready = [seat for seat in self._seats.values() if not seat.ready]
        return [seat for seat in unready if not (self.started and seat.excused)]

    def _actuators_of_lost_owners(self) -> list[str]:
        lost = [tag for seat in self._seats.values() if seat.lost for tag in seat.wiring.writes]
        return [tag for tag in lost if tag in self.process.actuators]

    def _setting(self, tag: str, value: float) -> str:
        signal = self.plan.writable[tag]
        name = f"the set point of {tag}" if signal.kind == "setpoint" else tag
        return f"{name} to {value:g} {signal.unit}".rstrip()
