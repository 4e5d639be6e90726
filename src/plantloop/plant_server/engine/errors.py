"""The engine's refusals. Each message is a reason that an operator can read."""

from plantloop.core.errors import PlantloopError


class RefusedError(PlantloopError):
    """The engine will not do this now."""


class OutOfRangeError(RefusedError):
    """A written value is not finite, or outside its tag's range."""


class OwnedError(RefusedError):
    """A written tag belongs to a controller, or to another client."""


class NotWiredError(RefusedError):
    """A written tag does not reach the hardware."""
