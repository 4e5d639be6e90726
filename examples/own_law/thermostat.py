"""A law that names no plant's tags: the scenario wires it."""

from pydantic import NonNegativeFloat

from plantloop import Law, Settings, Wiring


class Thermostat(Law):
    """Switches between two values, with a dead band around the set point."""

    class Settings(Settings):
        """The keys of its table in the scenario."""

        measurement: str
        actuator: str
        levels: tuple[float, float]
        dead_band: NonNegativeFloat = 0

    @classmethod
    def wiring(cls, settings):
        tags = [settings.measurement]
        return Wiring(measurements=tags, setpoints=tags, writes=[settings.actuator])

    def step(self, sample):
        tag = self.settings.measurement
        actuator = self.settings.actuator
        error = sample.setpoints[tag] - sample.measurements[tag]
        if abs(error) <= self.settings.dead_band:
            return {actuator: sample.applied[actuator]}
        off, on = self.settings.levels
        return {actuator: on if error > 0 else off}
