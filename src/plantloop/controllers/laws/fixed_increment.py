"""The operator's rule of thumb: a little hotter after each batch that falls short."""

from plantloop.controllers.ilc.profile_law import ProfileLaw, ProfileSettings
from plantloop.core.law import Sample
from plantloop.core.settings import NonNegative


class IncrementSettings(ProfileSettings):
    """The rule.

    Attributes:
        increment: The amount added to the whole profile, in its unit.
        tolerance: How far below its reference the product may end without an increment.
    """

    increment: float
    tolerance: NonNegative = 0


class FixedIncrement(ProfileLaw):
    """Batch-to-batch rule: raise a profile by a fixed amount while the product falls short.

    This is the heuristic that Gupta et al., ACS Omega (2022), compare with learning control.
    """

    Settings = IncrementSettings
    settings: IncrementSettings

    def end_batch(self, sample: Sample, complete: bool) -> None:
        settings = self.settings
        low, high = self.limits
        shortfall = sample.setpoints[settings.reference] - sample.measurements[settings.measurement]
        if not complete or shortfall <= settings.tolerance:
            return
        raised = [min(max(value + settings.increment, low), high) for value in self.profile]
        if raised == self.profile:
            self.note(f"{settings.measurement} falls short, and the profile can go no further")
        self.profile = raised
