"""The states of a controller, and the legal transitions between them.

A controller has three states at once: its mode, its response, and its phase in the open sample.
Each table maps a state and an event to the next state. A pair that is not listed cannot occur.
"""

from enum import StrEnum, auto


class ControllerMode(StrEnum):
    """A controller's standing towards its tags. The last two return to their fault on automatic."""

    STANDBY = auto()  # follows the samples, and owns nothing
    ACTIVE = auto()
    LOST = auto()  # the watchdog has taken its actuators
    HALTED = auto()  # on hardware: its actuators are safe, as a master above it is lost
    MANUAL = auto()  # an operator has its tags
    MANUAL_LOST = auto()
    MANUAL_HALTED = auto()


MODES = {
    (ControllerMode.STANDBY, "take over"): ControllerMode.ACTIVE,
    (ControllerMode.ACTIVE, "displaced"): ControllerMode.STANDBY,
    (ControllerMode.ACTIVE, "watchdog"): ControllerMode.LOST,
    (ControllerMode.ACTIVE, "master lost"): ControllerMode.HALTED,
    (ControllerMode.ACTIVE, "manual"): ControllerMode.MANUAL,
    (ControllerMode.LOST, "recovered"): ControllerMode.ACTIVE,
    (ControllerMode.LOST, "displaced"): ControllerMode.STANDBY,
    (ControllerMode.LOST, "manual"): ControllerMode.MANUAL_LOST,
    (ControllerMode.HALTED, "released"): ControllerMode.ACTIVE,
    (ControllerMode.HALTED, "master lost"): ControllerMode.HALTED,
    (ControllerMode.HALTED, "displaced"): ControllerMode.STANDBY,
    (ControllerMode.HALTED, "manual"): ControllerMode.MANUAL_HALTED,
    (ControllerMode.MANUAL, "automatic"): ControllerMode.ACTIVE,
    (ControllerMode.MANUAL_LOST, "automatic"): ControllerMode.LOST,
    (ControllerMode.MANUAL_LOST, "recovered"): ControllerMode.MANUAL,
    (ControllerMode.MANUAL_HALTED, "automatic"): ControllerMode.HALTED,
    (ControllerMode.MANUAL_HALTED, "released"): ControllerMode.MANUAL,
}


class ResponseState(StrEnum):
    """The waits that the plant grants a controller."""

    ANSWERING = auto()  # lockstep, cascades and the start of a batch wait for it
    SILENT = auto()  # only the start of a batch does
    UNREADY = auto()  # only lockstep and cascades do
    GIVEN_UP = auto()  # nothing does


RESPONSES = {
    **{(state, "heard"): ResponseState.ANSWERING for state in ResponseState},
    **{(state, "failed"): ResponseState.GIVEN_UP for state in ResponseState},
    (ResponseState.ANSWERING, "timed out"): ResponseState.SILENT,
    (ResponseState.ANSWERING, "missed start"): ResponseState.UNREADY,
    (ResponseState.SILENT, "timed out"): ResponseState.SILENT,
    (ResponseState.SILENT, "missed start"): ResponseState.GIVEN_UP,
    (ResponseState.UNREADY, "timed out"): ResponseState.GIVEN_UP,
    (ResponseState.UNREADY, "missed start"): ResponseState.UNREADY,
    (ResponseState.GIVEN_UP, "timed out"): ResponseState.GIVEN_UP,
    (ResponseState.GIVEN_UP, "missed start"): ResponseState.GIVEN_UP,
}


class SamplePhase(StrEnum):
    """A controller's progress in the open sample."""

    IDLE = auto()  # not due, or done
    BLOCKED = auto()  # due, once its masters have answered
    SENT = auto()  # its answer is awaited
    CUT_OFF = auto()  # due, but an injected fault keeps the sample from it


PHASES = {
    (SamplePhase.IDLE, "due"): SamplePhase.BLOCKED,
    (SamplePhase.IDLE, "link fault"): SamplePhase.CUT_OFF,
    (SamplePhase.BLOCKED, "masters done"): SamplePhase.SENT,
    (SamplePhase.SENT, "answered"): SamplePhase.IDLE,
    **{(phase, "sample closed"): SamplePhase.IDLE for phase in SamplePhase},
}
