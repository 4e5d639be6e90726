"""Injected faults of sensors, actuators and links. Their chances are seeded."""

import math
import random
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from plantloop.core.plan import InjectedFault, Plan
from plantloop.core.setpoint_profile import TIME_TOLERANCE
from plantloop.plant_server.engine.records import LogEvent


@dataclass
class _ActiveFault:
    """A fault while it lasts.

    Attributes:
        acts: Whether it acts in the present sample.
        held: A stuck sensor's reading, or an actuator's position in the sample before.
        commands: A delayed actuator's commands since the fault began, the oldest first.
    """

    fault: InjectedFault
    start: float
    chance: random.Random
    acts: bool = True
    held: float = math.nan
    commands: deque[float] = field(default_factory=deque)


def delayed_samples(fault: InjectedFault, sample_time: float) -> int:
    """Return how many of its actuator's commands a fault holds back."""
    is_delay = (fault.target, fault.kind) == ("actuator", "delay")
    return round(fault.size / sample_time) if is_delay else 0


def _describe(fault: InjectedFault) -> str:
    if fault.target == "rig":
        return f"'{fault.subject}' on the virtual rig"
    size = f" of {fault.size:g}" if fault.size else ""
    return f"{fault.kind.replace('_', ' ')}{size} on {fault.target} '{fault.subject}'"


class FaultInjector:
    """The faults in force. Several on one subject act in the order in which they began."""

    def __init__(self, plan: Plan, log_event: LogEvent) -> None:
        self._plan = plan
        self._log_event = log_event
        self._active: list[_ActiveFault] = []
        self._begun = 0

    def __bool__(self) -> bool:
        return bool(self._active)

    def begin(self, fault: InjectedFault, batch: int, time: float, position: float) -> None:
        """Put a fault in force. ``position`` is where its actuator stands, if it has one."""
        self._begun += 1
        chance = random.Random(f"{self._plan.seed} {batch} {self._begun}")
        active = _ActiveFault(fault, time, chance)
        active.acts = active.chance.random() < fault.probability
        if fault.target == "actuator":
            active.held = position
            active.commands = deque(maxlen=delayed_samples(fault, self._plan.sample_time))
        self._active.append(active)
        self._log_event("warning", "fault", fault.subject, f"injected: {_describe(fault)}")

    def advance(self, time: float, commands: Mapping[str, float]) -> list[InjectedFault]:
        """Leave a sample in which these were commanded. Return the faults that end at ``time``."""
        moved = dict(commands)
        for active in self._active:
            active.acts = active.chance.random() < active.fault.probability
            if active.fault.target == "actuator":
                command = moved[tag := active.fault.subject]
                moved[tag] = active.held = _position(active, command)
                active.commands.append(command)
        return self._end(lambda each: each.start + each.fault.duration <= time + TIME_TOLERANCE)

    def end_batch(self) -> list[InjectedFault]:
        """End every fault, and return them."""
        self._begun = 0
        return self._end(lambda _: True)

    def positions(self, commands: Mapping[str, float]) -> dict[str, float]:
        """Return the actuators' positions for these commands."""
        positions = dict(commands)
        for active in self._acting("actuator"):
            positions[active.fault.subject] = _position(active, positions[active.fault.subject])
        return positions

    def distort(self, readings: Mapping[str, float], time: float) -> dict[str, float]:
        """Return the readings with the sensors' faults applied. NaN is Bad."""
        distorted = dict(readings)
        for active in self._acting("measurement"):
            fault = active.fault
            tag = fault.subject
            if fault.kind == "dropout":
                distorted[tag] = math.nan
            elif fault.kind == "stuck":
                active.held = distorted[tag] if math.isnan(active.held) else active.held
                distorted[tag] = active.held
            else:
                distorted[tag] += fault.size * (time - active.start if fault.kind == "drift" else 1)
        return distorted

    def link_delay(self, controller: str) -> float:
        """Return the simulated seconds by which a controller's answers are held up."""
        faults = (active.fault for active in self._acting("controller"))
        return sum(
            each.size for each in faults if (each.subject, each.kind) == (controller, "delay")
        )

    def silences(self, controller: str) -> bool:
        """Whether the present sample does not reach a controller."""
        faults = (active.fault for active in self._acting("controller"))
        kinds = {each.kind for each in faults if each.subject == controller}
        # Without a wall clock, an answer that would be a period late is as good as none.
        late = self._plan.speed is None and self.link_delay(controller) >= self._plan.sample_time
        return late or not kinds.isdisjoint(("loss", "cut", "freeze"))

    def _acting(self, target: str) -> Iterator[_ActiveFault]:
        return (each for each in self._active if each.acts and each.fault.target == target)

    def _end(self, is_over: Callable[[_ActiveFault], bool]) -> list[InjectedFault]:
        ended = [active.fault for active in self._active if is_over(active)]
        self._active = [active for active in self._active if not is_over(active)]
        for fault in ended:
            if fault.kind != "kill":
                self._log_event("info", "fault_ended", fault.subject, f"ended: {_describe(fault)}")
        return ended


def _position(active: _ActiveFault, command: float) -> float:
    if active.fault.kind == "delay":
        if len(active.commands) != active.commands.maxlen:
            return active.held
        return active.commands[0] if active.commands else command
    moves = active.fault.kind == "dead_band" and abs(command - active.held) > active.fault.size
    return command if moves else active.held
