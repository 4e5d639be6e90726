"""The latching trip logic."""

import math
from collections.abc import Mapping

from plantloop.plant_server.engine.plan import Plan


class Trips:
    """Watches the trip limits.

    Attributes:
        cause: Why the limits are breached at the newest sample, or "".
        latched: Why the plant tripped, or "". Only ``reset`` clears it.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._bad_samples = {trip.measurement: 0 for trip in plan.trips}
        self.cause = ""
        self.latched = ""

    def observe(self, measurements: Mapping[str, float]) -> bool:
        """Check a sample, in which NaN is Bad. Return whether it tripped the plant just now."""
        for tag, count in self._bad_samples.items():
            self._bad_samples[tag] = count + 1 if math.isnan(measurements[tag]) else 0
        self.cause = self._breach(measurements)
        if self.cause and not self.latched:
            self.latched = self.cause
            return True
        return False

    def obstacle(self) -> str:
        """Return why a reset must be refused, or "". A Bad sensor cannot show that all is well."""
        blind = [tag for tag, count in self._bad_samples.items() if count]
        return self.cause or (f"{blind[0]} is Bad" if blind else "")

    def reset(self) -> None:
        self.latched = ""

    def _breach(self, measurements: Mapping[str, float]) -> str:
        for trip in self._plan.trips:
            tag = trip.measurement
            value, unit = measurements[tag], self._plan.measurements[tag].unit
            if trip.above is not None and value > trip.above:
                return f"{tag} is {value:g} {unit}, above its limit of {trip.above:g}"
            if trip.below is not None and value < trip.below:
                return f"{tag} is {value:g} {unit}, below its limit of {trip.below:g}"
            if self._bad_samples[tag] >= self._plan.watchdog_samples:
                return f"{tag} has been Bad for {self._bad_samples[tag]} samples"
        return ""
