"""Reduces a batch's samples to a few figures for each interval."""

from plantloop.controllers.ilc.intervals import BatchIntervals
from plantloop.core.law import Sample


class IntervalStatistics:
    """The mean input and the final error of each interval of a batch, gathered sample by sample.

    Attributes:
        outputs: The measurement at the end of each interval so far.
        errors: The reference minus the measurement, at the same times.
    """

    def __init__(self, intervals: BatchIntervals, measurement: str, reference: str) -> None:
        self.outputs: list[float] = []
        self.errors: list[float] = []
        self._intervals = intervals
        self._measurement = measurement
        self._reference = reference
        self._inputs: list[list[float]] = [[] for _ in range(len(intervals))]
        self._last: tuple[float, float] | None = None

    def add(self, sample: Sample, achieved: float) -> None:
        """Add a sample, with the value that the profile's quantity had in it."""
        error = sample.setpoints[self._reference] - sample.measurements[self._measurement]
        passed = self._intervals.passed(sample.time)
        last_time, last_error = self._last or (0.0, error)
        for edge in self._intervals.edges[len(self.errors) + 1 : passed + 1]:
            # Across skipped samples, the error interpolates much better than the measurement.
            back = (sample.time - edge) / (sample.time - last_time)
            self.errors.append(error + back * (last_error - error))
            self.outputs.append(sample.setpoint_at(self._reference, edge) - self.errors[-1])
        if passed < len(self._inputs):
            self._inputs[passed].append(achieved)
        self._last = (sample.time, error)

    def mean_inputs(self) -> list[float] | None:
        """Return each interval's mean input, or None if an interval had no sample."""
        if not all(self._inputs):
            return None
        return [sum(values) / len(values) for values in self._inputs]
