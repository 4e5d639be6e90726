"""The commands that an operator or any other OPC UA client gives the engine. Each is recorded."""

from plantloop.plant_server.engine import errors
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.leases import Caller
from plantloop.plant_server.engine.records import Level

MIN_SPEED = 1e-6
MAX_SPEED = 1e12
MAX_NOTE_CHARACTERS = 1000


class OperatorCommands:
    """Every method either takes effect or raises RefusedError with the reason."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._process = engine.process

    def write(self, tag: str, value: float, caller: Caller, now: float) -> None:
        """Set an actuator, a set point or a disturbance."""
        engine = self._engine
        process = self._process
        signal = engine.plan.writable[tag]
        if not signal.admits(value):
            problem = f"{value:g} is outside the range of {tag}, {signal.range_text}"
            raise errors.OutOfRangeError(problem)
        if (owner := engine.ownership.owners.get(tag)) is not None and not owner.manual:
            raise errors.OwnedError(f"controller '{owner.name}' owns {tag}")
        if (holder := engine.leases.holder(tag)) is not None and holder is not caller:
            raise errors.OwnedError(f"{holder.who} holds {tag}")
        if not process.is_wired(tag):
            raise errors.NotWiredError(f"{tag} is not wired to the hardware")
        engine.require_unfinished()
        if signal.kind == "actuator" and not engine.moves_are_possible:
            state = "tripped" if engine.trip_logic.tripped else "between batches"
            raise RefusedError(f"the plant is {state}")
        takes_lease = signal.kind == "actuator" and process.on_hardware and holder is None
        ends_profile = signal.kind == "setpoint" and process.profile(tag)
        if not process.is_in_force(tag, value) or takes_lease or ends_profile:
            # A PLC writes an actuator at every sample, which would drown the other events.
            level: Level = "debug" if signal.kind == "actuator" else "info"
            change = process.change_text(tag, value)
            process.log_event(level, "write", tag, f"{caller.who} changed {change}")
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
            ownership = engine.ownership
            before = (ownership.safe_actuators, ownership.unowned_tags)
            problem = ownership.reset()
            was_stopped |= before != (ownership.safe_actuators, ownership.unowned_tags)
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
        self._engine.trip(f"{caller.who} stopped the plant")

    def acknowledge(self, name: str, caller: Caller) -> None:
        """Acknowledge one alarm, or with "" all of them."""
        self._engine.require_unfinished()
        self._engine.alarms.acknowledge(name, caller.who)

    def note(self, text: str, caller: Caller) -> None:
        """Put an operator's note among the events, on one line."""
        self._engine.require_unfinished()
        line = " ".join("".join(each if each.isprintable() else " " for each in text).split())
        if not line or len(text) > MAX_NOTE_CHARACTERS:
            raise errors.OutOfRangeError(f"a note has 1 to {MAX_NOTE_CHARACTERS:,} characters")
        self._process.log_event("info", "note", "", f"{caller.who} notes: {line}")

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
        """Free a controller's tags for clients to write, as they stand; or return them."""
        engine = self._engine
        engine.require_unfinished()
        slot = engine.ownership[name]
        if slot.manual != manual:
            engine.ownership.set_manual(slot, manual)
            if manual and engine.moves_are_possible:
                engine.leases.grant(slot.tags, caller, now)
            mode = "manual" if manual else "automatic"
            self._record(caller, f"put controller '{name}' in {mode}")

    def set_paused(self, paused: bool, caller: Caller, now: float) -> None:
        """Pause a model's realtime clock, or let it go on."""
        self._require_own_clock()
        if paused != self._engine.clock.paused:
            self._engine.clock.set_paused(paused, now)
            self._record(caller, "paused the clock" if paused else "let the clock go on")

    def set_speed(self, speed: float, caller: Caller, now: float) -> None:
        """Set the simulated seconds per wall second of a model's realtime clock."""
        self._require_own_clock()
        if not MIN_SPEED <= speed <= MAX_SPEED:
            raise errors.OutOfRangeError(f"the speed must be from {MIN_SPEED:g} to {MAX_SPEED:g}")
        engine = self._engine
        engine.clock.set_period(engine.plan.sample_time / speed, self._process.sample, now)
        self._record(caller, f"changed the speed to {speed:g}")

    def _require_own_clock(self) -> None:
        self._engine.require_unfinished()
        if self._process.on_hardware or self._engine.next_source is not None:
            raise RefusedError("hardware keeps its own time")
        if self._engine.clock.period is None:
            raise RefusedError("a lockstep run has no clock to change")

    def _record(self, caller: Caller, what: str) -> None:
        self._process.log_event("info", "command", "", f"{caller.who} {what}")
