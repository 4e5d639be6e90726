"""PI as the master of a temperature cascade."""

from collections.abc import Mapping

from plantloop.controllers.pid.cascade_master import PiMaster, PiMasterSettings
from plantloop.core.law import Sample


class CascadePi(PiMaster):
    """Cascade master: PI about a smooth heat-up reference."""

    Settings = PiMasterSettings

    def step(self, sample: Sample) -> Mapping[str, float]:
        return {self.settings.actuator: self.pi_output(sample)}
