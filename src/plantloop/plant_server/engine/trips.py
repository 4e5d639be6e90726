"""Trip logic: the causes of a trip, and the conditions for its reset."""

import math
from collections.abc import Mapping

from plantloop.core.hardware import Hardware
from plantloop.core.plan import Plan
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.leases import Leases
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage


class TripLogic:
    """Watches the trip limits and the hardware's alarm.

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
        self._newest = self._process.trip_readings
        self._check_limits(self._newest)
        for tag, count in self._bad_samples.items():
            self._bad_samples[tag] = count + 1 if math.isnan(self._newest[tag]) else 0
        self._check_extremes()
        for tag, count in self._bad_samples.items():
            if count >= self._plan.watchdog_samples:
                self.trip(self._bad_text(tag))
        self._check_alarm()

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
        return self._limit_problem(self._newest) or next(blind, None)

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
                return f"{tag} is {value:g} {unit}, above its limit of {trip.above:g}"
            if trip.below is not None and value < trip.below:
                return f"{tag} is {value:g} {unit}, below its limit of {trip.below:g}"
        return None
