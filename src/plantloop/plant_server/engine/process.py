"""The plant as the engine sees it: where the run is, and the present value of every tag."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping

from plantloop.plant_server.engine.journal import Event, Level, Row, columns
from plantloop.plant_server.engine.plan import Plan
from plantloop.plant_server.engine.sensors import Sensor
from plantloop.plant_server.plant import Plant
from plantloop.plant_server.profile import Points, Profile
from plantloop.plant_server.signals import Fault


class Process:
    """Holds the tags' values and passes them to and from the plant. It decides nothing.

    Attributes:
        measurements: The readings of this sample; NaN where Bad.
        faults: Why each Bad reading is Bad.
    """

    def __init__(self, plan: Plan, plant: Plant, emit: Callable[[Row | Event], None]) -> None:
        self._plan = plan
        self._plant = plant
        self._emit = emit
        self.batch = 1
        self.sample = 0
        self.measurements = dict.fromkeys(plan.measurements, math.nan)
        self.faults: Mapping[str, Fault] = {}
        self._true = dict(self.measurements)
        self._initial_inputs = {
            tag: float(signal.initial)
            for tag, signal in plan.writable.items()
            if signal.kind != "setpoint"
        }
        self._inputs = dict(self._initial_inputs)
        self.actuators = [tag for tag in self._inputs if plan.writable[tag].kind == "actuator"]
        self._sources = dict(plan.setpoints)
        self._seen: dict[str, float] = {}
        self._before_moves: dict[str, float] = {}
        self._columns = columns(plan)
        self._past_setpoints: dict[str, deque[float]] = {
            tag: deque(maxlen=round(signal.delay / plan.sample_time))
            for tag, signal in plan.measurements.items()
            if signal.delay and tag in plan.setpoints
        }
        self._sensors: dict[str, Sensor] = {}

    @property
    def time(self) -> float:
        """Simulated seconds into the batch, rounded so that 3 times 0.1 s reads 0.3."""
        return round(self.sample * self._plan.sample_time, 10)

    def note(self, level: Level, kind: str, subject: str, message: str) -> None:
        """Record an event at the present sample."""
        self._emit(Event(self.batch, self.sample, self.time, level, kind, subject, message))

    def begin_batch(self, batch: int, hold_safe: Iterable[str]) -> None:
        """Go to sample 0 with every tag at its initial value, but for ``hold_safe``."""
        plan = self._plan
        self.batch, self.sample = batch, 0
        self._sources = dict(plan.setpoints)
        self._seen.clear()
        for past in self._past_setpoints.values():
            past.clear()
        self._sensors = {
            tag: Sensor(signal, plan.seed, batch) for tag, signal in plan.measurements.items()
        }
        self._plant.reset(batch)
        self.set(self._initial_inputs | self._safe_values(hold_safe))

    def advance(self) -> None:
        for tag, past in self._past_setpoints.items():
            past.append(self._in_row(tag))
        self.sample += 1
        self._seen.clear()
        self._plant.advance(self._plan.sample_time)

    def measure(self) -> None:
        readings = self._plant.measure()
        true_values, faults = {}, {}
        for tag in self._sensors:
            reading = readings[tag]
            if isinstance(reading, Fault) or not math.isfinite(reading):
                faults[tag] = reading if isinstance(reading, Fault) else Fault.SENSOR_FAILURE
                reading = math.nan
            true_values[tag] = float(reading)
        if faults != self.faults:
            self._note_quality(faults)
        self._true, self.faults = true_values, faults
        self.measurements = {
            tag: sensor.read(true_values[tag]) for tag, sensor in self._sensors.items()
        }

    def invalidate(self) -> None:
        """Mark every measurement Bad, so that a failed plant's last values do not pass as new."""
        self.measurements = dict.fromkeys(self.measurements, math.nan)
        self.faults = dict.fromkeys(self.measurements, Fault.NO_COMMUNICATION)

    def reading(self, tag: str) -> float | Fault:
        return self.faults.get(tag) or self.measurements[tag]

    def value(self, tag: str) -> float:
        """Return the value in force of an actuator, a disturbance or a set point."""
        if tag in self._inputs:
            return self._inputs[tag]
        source = self._sources[tag]
        return source.at(self.time) if isinstance(source, Profile) else source

    def set(self, values: Mapping[str, float]) -> None:
        """Put values in force. A set point stays constant from here on."""
        inputs = {tag: value for tag, value in values.items() if tag in self._inputs}
        self._sources.update((tag, value) for tag, value in values.items() if tag not in inputs)
        if inputs:
            self._inputs = self._inputs | inputs
            self._plant.apply(self._inputs)

    def set_profile(self, tag: str, profile: Profile) -> None:
        self._sources[tag] = profile

    def go_safe(self, tags: Iterable[str]) -> None:
        """Put those of the tags that are actuators at their safe values."""
        self.set(self._safe_values(tags))

    def begin_moves(self) -> None:
        """Fix what laws see as applied in this sample, whichever of them answers first."""
        self._before_moves = self._inputs

    def applied(self, owned: Iterable[str]) -> dict[str, float]:
        """Return every actuator before this sample's moves, and the present value of ``owned``."""
        others = {tag: self._before_moves[tag] for tag in self.actuators}
        return others | {tag: self.value(tag) for tag in owned}

    def hand_out(self, setpoint: str) -> float:
        """Return a set point for a law. The sample's row keeps this value, whatever comes later."""
        if setpoint not in self._seen:
            self._seen[setpoint] = self.value(setpoint)
        return self._seen[setpoint]

    def profile(self, setpoint: str) -> Points:
        """Return a set point's profile, or no points where it is constant."""
        source = self._sources[setpoint]
        return source.points if isinstance(source, Profile) else ()

    def row_values(self) -> tuple[float, ...]:
        values = []
        for _, tag, kind, _ in self._columns:
            if kind == "measurement":
                values.append(self.measurements[tag])
            elif kind == "true":
                values.append(self._true[tag])
            elif past := self._past_setpoints.get(tag):
                values.append(past[0])
            else:
                values.append(self._in_row(tag))
        return tuple(values)

    def _in_row(self, tag: str) -> float:
        return self._seen[tag] if tag in self._seen else self.value(tag)

    def _safe_values(self, tags: Iterable[str]) -> dict[str, float]:
        return {tag: float(self._plan.writable[tag].safe) for tag in tags if tag in self.actuators}

    def _note_quality(self, faults: Mapping[str, Fault]) -> None:
        for tag in self._sensors:
            if tag in faults and faults[tag] != self.faults.get(tag):
                why = faults[tag].replace("_", " ")
                self.note("warning", "bad_measurement", tag, f"{tag} is Bad: {why}")
            elif tag not in faults and tag in self.faults:
                self.note("info", "good_measurement", tag, f"{tag} is Good again")
