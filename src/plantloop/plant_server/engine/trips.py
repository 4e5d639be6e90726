"""Trip logic: the causes of a trip, and the conditions for its reset."""

import math
from collections.abc import Mapping

from plantloop.core.hardware import Hardware
from plantloop.core.plan import Plan
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.guards import ConditionMonitor, RunawayMonitor
from plantloop.plant_server.engine.leases import Leases
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage


class TripLogic:
    """Watches the trip limits, the guards and the hardware's alarm.

    Attributes:
        cause: Why the plant tripped, or None. Only ``reset`` clears it.
    """

    def __init__(
        self, plan: Plan, process: ProcessImage, ownership: Ownership, leases: Leases
    ) -> None:
        self.cause: str | None = None
        self._plan = plan
        self._process = process
        self._ownership = ownership
        self._leases = leases
        self._bad_samples = {trip.measurement: 0 for trip in plan.trips}
        self._newest = dict.fromkeys(self._bad_samples, math.nan)
        self._conditions = [ConditionMonitor(each, plan, process) for each in plan.condition_trips]
        self._guards: list[ConditionMonitor | RunawayMonitor] = [
            *self._conditions,
            *(RunawayMonitor(each, plan, process, ownership) for each in plan.runaways),
        ]

    @property
    def tripped(self) -> bool:
        """Whether the plant is tripped."""
        return self.cause is not None

    def trip(self, cause: str) -> None:
        """Put every actuator at its safe value now, and keep it there."""
        if self.tripped:
            return
        self.cause = cause
        process = self._process
        for slot in self._ownership:
            slot.deactivate()
        self._leases.revoke(process.actuators)
        process.go_safe(process.actuators)
        process.log_event(
            "error", "trip", "", f"tripped: {cause}; every actuator goes to its safe value"
        )

    def check_sample(self) -> None:
        """Check the readings of a new sample. Only samples count towards a trip on a Bad sensor."""
        self.check_limits()
        for tag, count in self._bad_samples.items():
            self._bad_samples[tag] = count + 1 if math.isnan(self._newest[tag]) else 0
        self._check_extremes()
        for tag, count in self._bad_samples.items():
            if count >= self._plan.watchdog_samples:
                self.trip(self._bad_text(tag))
        self._check_alarm()
        if self._guards and (problems := self.guard_problems()):
            self.trip(problems[0])

    def check_limits(self) -> None:
        """Check the process image's readings against the limits."""
        self._newest = self._process.trip_readings
        self._check_limits(self._newest)

    def check_conditions(self) -> None:
        """Before a plant's first sample, trip on a condition that is true and has no delay."""
        for each in self._conditions:
            if (problem := each.start_problem()) is not None:
                self.trip(problem)

    def guard_problems(self) -> list[str]:
        """Give every guard the new sample, and return the causes that they find for a trip."""
        return [problem for each in self._guards if (problem := each.sample_problem()) is not None]

    def restart_guards(self) -> None:
        """Start every guard's time anew."""
        for each in self._guards:
            each.restart()

    def check_hardware(self, hardware: Hardware) -> None:
        """Between samples, check the hardware's alarm, and every reading since the last check."""
        readings = hardware.measure()
        self._newest = {
            tag: math.nan if isinstance(reading := readings[tag], BadQuality) else reading
            for tag in self._bad_samples
        }
        self._check_limits(self._newest)
        self._check_extremes()
        self._check_alarm()

    def reset_problem(self) -> str | None:
        """Return why a reset must be refused. A Bad sensor cannot show that all is well."""
        hardware = self._process.sources.hardware
        if hardware is not None and (alarm := hardware.alarm()) is not None and alarm.lasting:
            return alarm.message
        blind = (self._bad_text(tag) for tag in self._bad_samples if math.isnan(self._newest[tag]))
        guards = filter(None, (each.reset_problem() for each in self._guards))
        return self._limit_problem(self._newest) or next(blind, None) or next(guards, None)

    def reset(self) -> None:
        """Clear the trip.

        Raises:
            RefusedError: Its cause, or another, lasts.
        """
        if (problem := self.reset_problem()) is not None:
            raise RefusedError(problem)
        if (hardware := self._process.sources.hardware) is not None:
            hardware.acknowledge()
        self._bad_samples = dict.fromkeys(self._bad_samples, 0)
        self.restart_guards()
        self.cause = None

    def _bad_text(self, tag: str) -> str:
        count = self._bad_samples[tag]
        is_long = count >= self._plan.watchdog_samples
        return f"{tag} has been Bad for {count} samples" if is_long else f"{tag} is Bad"

    def _check_alarm(self) -> None:
        hardware = self._process.sources.hardware
        if hardware is not None and (alarm := hardware.alarm()) is not None:
            self.trip(alarm.message)

    def _check_extremes(self) -> None:
        if (hardware := self._process.sources.hardware) is not None:
            extremes = hardware.take_extremes().items()
            self._check_limits({tag: high for tag, (_, high) in extremes})
            self._check_limits({tag: low for tag, (low, _) in extremes})

    def _check_limits(self, readings: Mapping[str, float]) -> None:
        if (problem := self._limit_problem(readings)) is not None:
            self.trip(problem)

    def _limit_problem(self, readings: Mapping[str, float]) -> str | None:
        for trip in self._plan.trips:
            tag = trip.measurement
            value = readings.get(tag, math.nan)
            unit = self._plan.measurements[tag].unit
            if trip.above is not None and value > trip.above:
                limit = f"above its limit of {trip.above:g}"
            elif trip.below is not None and value < trip.below:
                limit = f"below its limit of {trip.below:g}"
            else:
                continue
            return ": ".join(filter(None, (trip.name, f"{tag} is {value:g} {unit}, {limit}")))
        return None
