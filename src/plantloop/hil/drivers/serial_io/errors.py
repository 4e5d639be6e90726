"""The ways in which talking to a module fails. Each message reads on after the module's name."""

from plantloop.core.errors import PlantloopError


class PortError(PlantloopError):
    """The port cannot be opened, or has gone."""


class ModuleError(PlantloopError):
    """One module did not do as asked. The line itself is still usable."""


class ReplyTimeoutError(ModuleError):
    """No reply came in time."""


class BadFrameError(ModuleError):
    """What came was not a valid reply to the request."""


class EchoError(BadFrameError):
    """The adapter gives back what is sent, or does not, against what the scenario says."""


class OutputChangedError(ModuleError):
    """An output does not hold what was written, or its module has restarted."""


class CommandRejectedError(ModuleError):
    """The module understood, and said no."""


class MismatchError(ModuleError):
    """The module is not, or is not set up as, what the scenario says."""


class TrippedError(ModuleError):
    """The module's watchdog has tripped, so that it ignores writes."""

    def __init__(self) -> None:
        super().__init__("has tripped its watchdog, and ignores writes until a reset")
