"""Who owns each tag: losses, standbys, hand-overs, and the order within a cascade."""

from collections.abc import Collection, Iterator, Sequence

from plantloop.core.errors import suggest
from plantloop.core.plan import Plan
from plantloop.plant_server.engine.controller_slot import ControllerSlot, SamplePhase
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.leases import Leases
from plantloop.plant_server.engine.process_image import ProcessImage


class Ownership:
    """The seats, in scenario order, which settles every tie.

    A controller takes charge of all its tags or of none. So one that takes over displaces every
    owner that it overlaps, and their other tags need standbys of their own.

    Attributes:
        owners: The seat that holds each tag; a tag not listed is free. A tag whose seat is lost
            or no longer in charge is an orphan, and stays safe.
        wanted: The standby that is to take over as soon as it can.
    """

    def __init__(self, plan: Plan, process: ProcessImage, leases: Leases) -> None:
        self._plan = plan
        self._process = process
        self._leases = leases
        self._seats = {each.name: ControllerSlot(each, plan, process) for each in plan.controllers}
        self._masters = {
            each.name: [self._seats[name] for name in plan.masters(each)]
            for each in plan.controllers
        }
        self.owners = {tag: seat for seat in self if seat.in_charge for tag in seat.wiring.owned}
        self.wanted: ControllerSlot | None = None

    def __iter__(self) -> Iterator[ControllerSlot]:
        return iter(self._seats.values())

    def __len__(self) -> int:
        return len(self._seats)

    def __getitem__(self, name: str) -> ControllerSlot:
        if name not in self._seats:
            raise RefusedError(f"there is no controller '{name}'; {suggest(name, self._seats)}")
        return self._seats[name]

    @property
    def orphans(self) -> list[str]:
        owners = self.owners.items()
        return [
            tag for tag, seat in owners if not seat.manual and (seat.lost or not seat.in_charge)
        ]

    @property
    def safe_actuators(self) -> list[str]:
        """The actuators that are at their safe values for want of a working controller."""
        halted = [tag for seat in self if seat.halted and not seat.manual for tag in seat.tags]
        return [tag for tag in (*self.orphans, *halted) if tag in self._process.actuators]

    @property
    def lost_owners(self) -> str | None:
        """The controllers that have failed or are lost, and are not replaced, in words."""
        bereft = {self.owners[tag] for tag in self.orphans}
        losses = [
            f"controller '{seat.name}' "
            + (f"failed: {seat.failure}" if seat.failure else "is lost")
            for seat in self
            if seat in bereft or (seat.failure and seat.in_charge and not seat.manual)
        ]
        return "; ".join(losses) if losses else None

    @property
    def controlled(self) -> set[str]:
        """The tags that a controller in automatic has, and is able to move."""
        working = (seat for seat in self if seat.in_charge and not (seat.lost or seat.halted))
        return {tag for seat in working if not seat.manual for tag in seat.tags}

    def open_sample(self, tripped: bool, now: float) -> None:
        """Settle who is in charge from this sample on, and offer it."""
        process = self._process
        if self.wanted is not None and self.wanted.can_join:
            self._hand_over_now(self.wanted)
        for seat in self:
            cannot_start = seat.must_start and not seat.can_join
            if cannot_start and not tripped and not seat.halted:
                self.lose(seat, "cannot join in mid-batch, and waits for the next")
        if not process.on_hardware:
            self._replace_lost()
        process.begin_moves()
        for seat in self:
            barred = (
                tripped or seat.manual or seat.halted or (seat.must_start and not seat.can_join)
            )
            seat.open_sample(
                seat.in_charge and not barred and not (seat.lost and process.on_hardware)
            )
        self.release_readers(now)

    def release_readers(self, now: float, out_of_time: bool = False) -> None:
        """Offer the sample to each controller whose masters have answered or will not."""
        for seat in self:
            if seat.turn is not SamplePhase.BLOCKED:
                continue
            masters = self._masters[seat.name]
            busy = [
                each for each in masters if each.in_charge and each.turn is not SamplePhase.IDLE
            ]
            coming = (each.awaited and each.turn is not SamplePhase.CUT_OFF for each in busy)
            if out_of_time or not any(coming):
                for master in busy:
                    master.held_up_a_reader()
                seat.release(now)

    def run_watchdog(self) -> None:
        for seat in self:
            if seat.silent_samples >= self._plan.watchdog_samples:
                self.lose(seat, f"gave no valid answer on {seat.silent_samples} samples in a row")

    def give_up_on(self, seats: list[ControllerSlot], why: str, now: float) -> None:
        """Stop waiting for controllers in lockstep, in the middle of a sample."""
        for seat in seats:
            seat.awaited = False
        for seat in seats:
            self.lose(seat, why)
        self.release_readers(now)

    def lose(self, seat: ControllerSlot, why: str) -> None:
        """Give an owner's tags to standbys, or else put its actuators at their safe values."""
        if seat.lost or seat.manual or not seat.in_charge:
            return
        seat.lose()
        heirs = self._heirs_to(seat.tags)
        taken = {tag: heir.name for heir in heirs for tag in heir.tags}
        effects = [
            f"{tag} goes to '{taken[tag]}'"
            if tag in taken
            else f"{tag} goes to its safe value"
            if tag in self._process.actuators
            else f"{tag} is held"
            for tag in seat.wiring.owned
        ]
        seat.note("error", "lost", "; ".join([f"is lost: it {why}", *effects]))
        self._install(heirs)

    def start_batch(self, tripped: bool) -> None:
        process = self._process
        for seat in self:
            if seat.ready and seat.lost and not tripped and not process.on_hardware:
                # It gets the batch that it would have had, not one that starts from safe values.
                seat.recover()
                owned = [tag for tag in seat.wiring.writes if tag in process.actuators]
                process.set({tag: float(self._plan.writable[tag].initial) for tag in owned})
            seat.start_batch()

    def change_plant(self) -> None:
        """Have every law start anew from the applied values."""
        for seat in self:
            seat.halted = False
            seat.stand_down()
        self._make_safe()

    def restore(
        self, take_overs: Sequence[str], manual: Collection[str], wanted: str | None
    ) -> None:
        """Give each controller the role that it had under an earlier server."""
        self._install([self[name] for name in take_overs])
        for seat in self:
            seat.manual = seat.in_charge and seat.name in manual
        self.wanted = None if wanted is None else self[wanted]

    def reset(self) -> str | None:
        """Let lost owners that are back, or their standbys, resume. Return why others cannot."""
        for seat in self:
            if seat.lost and seat.take_over_problem is None and seat.can_join:
                seat.recover()
        self._replace_lost()
        were_halted = [seat for seat in self if seat.halted]
        for seat in were_halted:
            seat.halted = False
        self._make_safe(were_halted)
        lost = dict.fromkeys(self.owners[tag] for tag in self.orphans)
        problems = [
            f"controller '{seat.name}' {seat.take_over_problem or 'cannot take charge now'}"
            for seat in lost
        ]
        return "; ".join(problems) if problems else None

    def hand_over(self, seat: ControllerSlot) -> None:
        """Put a standby in charge from the next sample on at which its law can join."""
        self.wanted = None
        if not seat.in_charge:
            self._succession(seat)
            self.wanted = seat
            if not seat.controller.joins_mid_batch:
                seat.note("info", "joins_later", "cannot join in mid-batch, and joins at the next")

    def set_manual(self, seat: ControllerSlot, manual: bool) -> None:
        if not seat.in_charge:
            raise RefusedError(f"controller '{seat.name}' is a standby")
        if seat.manual and not manual:
            self._leases.revoke(seat.tags)
        if seat.manual != manual:
            seat.manual = manual
            seat.stand_down()
            self._make_safe()

    def _hand_over_now(self, seat: ControllerSlot) -> None:
        self.wanted = None
        try:
            self._install([] if seat.in_charge else self._succession(seat))
        except RefusedError as refusal:
            seat.note("warning", "refused", f"could not take over after all: {refusal}")

    def _succession(self, first: ControllerSlot) -> list[ControllerSlot]:
        """Return a standby and those that must take charge with it.

        Raises:
            RefusedError: A tag that is in good hands would be left without an owner.
        """
        if why := first.take_over_problem or (None if first.ready else "is not ready"):
            raise RefusedError(f"controller '{first.name}' {why}")
        displaced = [seat for seat in self if seat.in_charge and seat.tags & first.tags]
        if manual := next((seat for seat in displaced if seat.manual), None):
            raise RefusedError(f"controller '{manual.name}' is in manual")
        heirs, left = [first], {tag for seat in displaced for tag in seat.tags} - first.tags
        for seat in self._standbys():
            if seat.tags and seat.tags <= left:
                heirs.append(seat)
                left -= seat.tags
        if left := left.difference(self.orphans):
            raise RefusedError(f"no standby is there to take {', '.join(sorted(left))}")
        return heirs

    def _standbys(self) -> list[ControllerSlot]:
        able = (seat for seat in self if seat.ready and seat.can_join and not seat.in_charge)
        return [seat for seat in able if seat.take_over_problem is None]

    def _heirs_to(self, tags: frozenset[str]) -> list[ControllerSlot]:
        """Return the standbys that take these orphans, preferring those that displace no more."""
        heirs: list[ControllerSlot] = []
        taken: set[str] = set()
        for seat in sorted(self._standbys(), key=lambda seat: not seat.tags <= tags):
            if seat.tags & tags and not seat.tags & taken:
                try:
                    more = [each for each in self._succession(seat) if each not in heirs]
                except RefusedError:
                    continue
                if not any(each.tags & taken for each in more):
                    heirs += more
                    taken.update(*(each.tags for each in more))
        return heirs

    def _replace_lost(self) -> None:
        if (orphans := self.orphans) and (heirs := self._heirs_to(frozenset(orphans))):
            self._install(heirs)

    def _install(self, heirs: list[ControllerSlot]) -> None:
        for heir in heirs:
            for seat in self:
                if seat.in_charge and seat.tags & heir.tags:
                    seat.in_charge = seat.lost = seat.halted = False
                    seat.stand_down()
                    seat.note("info", "standby", "is now a standby")
            heir.in_charge = True
            self.owners.update(dict.fromkeys(heir.wiring.owned, heir))
            self._leases.revoke(heir.tags)
            heir.note("warning", "took_over", f"takes over {', '.join(heir.wiring.owned)}".rstrip())
        self._make_safe()

    def _make_safe(self, already_noted: list[ControllerSlot] | None = None) -> None:
        """Put orphans at their safe values, and on hardware whatever is below them too."""
        adrift = set(self.orphans)
        while self._process.on_hardware and (seat := self._next_below(adrift)):
            adrift |= seat.tags
            if not seat.halted and seat not in (already_noted or ()):
                seat.note("error", "halted", "has lost its master; its actuators go safe")
            seat.halted = True
            seat.stand_down()
        self._process.go_safe(self.safe_actuators)

    def _next_below(self, adrift: set[str]) -> ControllerSlot | None:
        working = (seat for seat in self if seat.in_charge and not seat.manual)
        below = (seat for seat in working if adrift.intersection(seat.wiring.setpoints))
        return next((seat for seat in below if not seat.tags <= adrift), None)
