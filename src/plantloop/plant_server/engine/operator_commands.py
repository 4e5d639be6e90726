"""What an operator or any plain client can ask of the engine. Each request is recorded."""

from plantloop.plant_server.engine.engine import BatchPhase, Engine
from plantloop.plant_server.engine.errors import (
    NotWiredError,
    OutOfRangeError,
    OwnedError,
    RefusedError,
)
from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.engine.records import Level

SPEEDS = (1e-6, 1e12)


class OperatorCommands:
    """Every method either takes effect or raises RefusedError with the reason."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._process = engine.process

    def write(self, tag: str, value: float, caller: Caller, now: float) -> None:
        """Set an actuator, a set point or a disturbance."""
        engine, process = self._engine, self._process
        signal = engine.plan.writable[tag]
        if not signal.admits(value):
            raise OutOfRangeError(f"{value:g} is outside the range of {tag}, {signal.range_text}")
        if (owner := engine.ownership.owners.get(tag)) is not None and not owner.manual:
            raise OwnedError(f"controller '{owner.name}' owns {tag}")
        if (holder := engine.leases.holder(tag)) is not None and holder is not caller:
            raise OwnedError(f"{holder.who} holds {tag}")
        if not process.is_wired(tag):
            raise NotWiredError(f"{tag} is not wired to the hardware")
        engine.require_unfinished()
        if signal.kind == "actuator" and not self._moves_are_possible():
            raise RefusedError(
                f"the plant is {'tripped' if engine.trip_logic.tripped else 'between batches'}"
            )
        takes_hold = signal.kind == "actuator" and process.on_hardware and holder is None
        ends_profile = signal.kind == "setpoint" and process.profile(tag)
        if not process.is_in_force(tag, value) or takes_hold or ends_profile:
            # A PLC writes an actuator at every sample, which would drown the other events.
            level: Level = "debug" if signal.kind == "actuator" else "info"
            process.log_event(
                level, "write", tag, f"{caller.who} changed {process.setting(tag, value)}"
            )
        engine.leases.grant([tag], caller, now)
        engine.schedule.override(tag, value)
        engine.call_plant(process.set, {tag: value})

    def reset(self, caller: Caller) -> None:
        """Clear a trip. On hardware, also let lost owners resume, and the next batch start.

        Actuators get back what the scenario's events had set, before any law resumes.
        """
        engine = self._engine
        engine.require_unfinished()
        if (problem := engine.reset_problem()) is not None:
            raise RefusedError(problem)
        was_stopped = engine.trip_logic.tripped or engine.needs_reset
        if was_stopped:
            engine.trip_logic.reset()
            engine.needs_reset = False
        if self._process.on_hardware:
            before = engine.ownership.safe_actuators, engine.ownership.unowned_tags
            problem = engine.ownership.reset()
            was_stopped |= before != (
                engine.ownership.safe_actuators,
                engine.ownership.unowned_tags,
            )
            if problem is not None and not was_stopped:
                raise RefusedError(problem)
        if was_stopped:
            self._process.log_event("warning", "reset", "", f"{caller.who} reset the plant")
            engine.call_plant(engine.restore_actuators)
            engine.note_staying_safe()

    def stop(self, caller: Caller) -> None:
        """Trip the plant."""
        self._engine.require_unfinished()
        self._record(caller, "stopped the plant")
        self._engine.call_plant(self._engine.trip_logic.trip, f"{caller.who} stopped the plant")

    def hand_over(self, name: str, caller: Caller) -> None:
        """Put a standby in charge from the next sample on."""
        engine = self._engine
        engine.require_unfinished()
        slot = engine.ownership[name]
        waiting = {*engine.ownership.unowned_tags, *engine.ownership.safe_actuators}
        if self._process.on_hardware and slot.tags & waiting:
            raise RefusedError("after a loss on hardware, only a reset puts a controller in charge")
        engine.ownership.hand_over(slot)
        self._record(caller, f"asked for controller '{name}' to take over")

    def set_manual(self, name: str, manual: bool, caller: Caller, now: float) -> None:
        """Free a controller's tags for plain writes, at their present values; or give them back."""
        engine = self._engine
        engine.require_unfinished()
        slot = engine.ownership[name]
        if slot.manual != manual:
            engine.ownership.set_manual(slot, manual)
            if manual and self._moves_are_possible():
                engine.leases.grant(slot.tags, caller, now)
            self._record(
                caller, f"put controller '{name}' in {'manual' if manual else 'automatic'}"
            )

    def set_paused(self, paused: bool, caller: Caller, now: float) -> None:
        self._require_own_clock()
        if paused != self._engine.clock.paused:
            self._engine.clock.set_paused(paused, now)
            self._record(caller, "paused the clock" if paused else "let the clock go on")

    def set_speed(self, speed: float, caller: Caller, now: float) -> None:
        self._require_own_clock()
        if not SPEEDS[0] <= speed <= SPEEDS[1]:
            raise OutOfRangeError(f"the speed must be from {SPEEDS[0]:g} to {SPEEDS[1]:g}")
        engine = self._engine
        engine.clock.set_period(engine.plan.sample_time / speed, self._process.sample, now)
        self._record(caller, f"changed the speed to {speed:g}")

    def _moves_are_possible(self) -> bool:
        # While its clock stands, no trip watches over hardware sample by sample.
        engine = self._engine
        unwatched = self._process.on_hardware and engine.phase is not BatchPhase.RUNNING
        return not engine.trip_logic.tripped and not unwatched

    def _require_own_clock(self) -> None:
        self._engine.require_unfinished()
        if self._process.on_hardware or self._engine.next_source is not None:
            raise RefusedError("hardware keeps its own time")
        if self._engine.clock.period is None:
            raise RefusedError("a lockstep run has no clock to change")

    def _record(self, caller: Caller, what: str) -> None:
        self._process.log_event("info", "command", "", f"{caller.who} {what}")
