"""A law that a package registers by name."""

from plantloop import Law, Settings, Wiring


class Ratio(Law):
    """Keeps one actuator in proportion to another, a sample behind it."""

    class Settings(Settings):
        """The keys of its table in the scenario."""

        leader: str
        actuator: str
        ratio: float

    @classmethod
    def wiring(cls, settings):
        return Wiring(writes=[settings.actuator])

    def step(self, sample):
        return {self.settings.actuator: self.settings.ratio * sample.applied[self.settings.leader]}
