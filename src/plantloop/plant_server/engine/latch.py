"""The trip: what sets it off, and what keeps it from being reset."""

import math

from plantloop.plant_server.engine.leases import Leases
from plantloop.plant_server.engine.plan import Plan
from plantloop.plant_server.engine.process import Process
from plantloop.plant_server.engine.refusals import RefusedError
from plantloop.plant_server.engine.roster import Roster


class Latch:
    """Watches the trip limits and the hardware's alarm.

    Attributes:
        cause: Why the plant tripped, or "". Only ``reset`` clears it.
    """

    def __init__(self, plan: Plan, process: Process, roster: Roster, leases: Leases) -> None:
        self.cause = ""
        self._plan = plan
        self._process = process
        self._roster = roster
        self._leases = leases
        self._bad_samples = {trip.measurement: 0 for trip in plan.trips}
        self._breach = ""

    def trip(self, cause: str) -> None:
        """Put every actuator at its safe value now, and keep it there."""
        if self.cause:
            return
        self.cause, process = cause, self._process
        for seat in self._roster:
            seat.stand_down()
        self._leases.revoke(process.actuators)
        process.go_safe(process.actuators)
        process.note(
            "error", "trip", "", f"tripped: {cause}; every actuator goes to its safe value"
        )

    def watch(self, is_sample: bool = True) -> None:
        """Check the newest readings. Those taken while the clock stands are not samples."""
        readings = self._process.guarded
        for tag, count in self._bad_samples.items():
            bad = count + 1 if is_sample else 1
            self._bad_samples[tag] = bad if math.isnan(readings[tag]) else 0
        self._breach = self._find_breach()
        if self._breach:
            self.trip(self._breach)
        self.watch_alarm()

    def watch_alarm(self) -> None:
        hardware = self._process.sources.hardware
        if hardware is not None and (alarm := hardware.alarm()) is not None:
            self.trip(alarm.message)

    def obstacle(self) -> str:
        """Return why a reset must be refused, or "". A Bad sensor cannot show that all is well."""
        hardware = self._process.sources.hardware
        if hardware is not None and (alarm := hardware.alarm()) is not None and alarm.lasting:
            return alarm.message
        blind = [tag for tag, count in self._bad_samples.items() if count]
        return self._breach or (f"{blind[0]} is Bad" if blind else "")

    def reset(self) -> None:
        if obstacle := self.obstacle():
            raise RefusedError(obstacle)
        if (hardware := self._process.sources.hardware) is not None:
            hardware.acknowledge()
        self.cause = ""

    def _find_breach(self) -> str:
        for trip in self._plan.trips:
            tag = trip.measurement
            value, unit = self._process.guarded[tag], self._plan.measurements[tag].unit
            if trip.above is not None and value > trip.above:
                return f"{tag} is {value:g} {unit}, above its limit of {trip.above:g}"
            if trip.below is not None and value < trip.below:
                return f"{tag} is {value:g} {unit}, below its limit of {trip.below:g}"
            if self._bad_samples[tag] >= self._plan.watchdog_samples:
                return f"{tag} has been Bad for {self._bad_samples[tag]} samples"
        return ""
