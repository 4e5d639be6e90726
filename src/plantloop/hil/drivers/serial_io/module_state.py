"""The states of an I/O module and of its watchdog, as two independent transition tables.

A pair of state and event that a table lacks is a bug in the driver. It raises, which ends the
I/O thread with an alarm and the safe values.
"""

from enum import Enum, auto
from typing import TypeVar

_State = TypeVar("_State", bound=Enum)
_Event = TypeVar("_Event", bound=Enum)


class ModuleState(Enum):
    """The progress of the connection to a module. Only ``ONLINE`` takes the controllers' moves."""

    OFFLINE = auto()  # nothing is known of the module at this address
    IDENTIFIED = auto()  # its model, ranges and format match the scenario
    VERIFIED = auto()  # its outputs and stored values have been checked too
    ONLINE = auto()  # it is polled, written and checked


class ModuleEvent(Enum):
    """A step that has succeeded, a failure, or an operator's reset."""

    IDENTIFY = auto()
    VERIFY = auto()
    CONNECT = auto()
    NOISE = auto()  # a first bad frame, which leaves the module as it was
    FAULT = auto()  # any other failure, after which it may be another module
    RESET = auto()


TRANSITIONS: dict[tuple[ModuleState, ModuleEvent], ModuleState] = {
    (ModuleState.OFFLINE, ModuleEvent.IDENTIFY): ModuleState.IDENTIFIED,
    (ModuleState.IDENTIFIED, ModuleEvent.VERIFY): ModuleState.VERIFIED,
    (ModuleState.VERIFIED, ModuleEvent.VERIFY): ModuleState.VERIFIED,
    (ModuleState.VERIFIED, ModuleEvent.CONNECT): ModuleState.ONLINE,
    **{(state, ModuleEvent.FAULT): ModuleState.OFFLINE for state in ModuleState},
    # Noise and a reset change no state but ONLINE.
    **{(state, ModuleEvent.NOISE): state for state in ModuleState},
    **{(state, ModuleEvent.RESET): state for state in ModuleState},
    (ModuleState.ONLINE, ModuleEvent.NOISE): ModuleState.VERIFIED,
    (ModuleState.ONLINE, ModuleEvent.RESET): ModuleState.VERIFIED,
}


class WatchdogState(Enum):
    """A module's watchdog, as the driver last knew it. It is kept while the module is offline."""

    DISARMED = auto()
    ARMED = auto()
    TRIPPED = auto()  # the module ignores writes
    TRIPPED_DISARMED = auto()  # likewise, but not armed by this run: a trip outlasts a run


ARMED_STATES = (WatchdogState.ARMED, WatchdogState.TRIPPED)
TRIPPED_STATES = (WatchdogState.TRIPPED, WatchdogState.TRIPPED_DISARMED)


class WatchdogEvent(Enum):
    """A command to the watchdog that has succeeded, or its trip flag as read."""

    ARM = auto()
    DISARM = auto()
    TRIP = auto()
    CLEAR = auto()  # the trip has been cleared, or the module reports none


WATCHDOG_TRANSITIONS: dict[tuple[WatchdogState, WatchdogEvent], WatchdogState] = {
    (WatchdogState.DISARMED, WatchdogEvent.ARM): WatchdogState.ARMED,
    (WatchdogState.DISARMED, WatchdogEvent.TRIP): WatchdogState.TRIPPED_DISARMED,
    (WatchdogState.DISARMED, WatchdogEvent.CLEAR): WatchdogState.DISARMED,
    (WatchdogState.ARMED, WatchdogEvent.ARM): WatchdogState.ARMED,
    (WatchdogState.ARMED, WatchdogEvent.DISARM): WatchdogState.DISARMED,
    (WatchdogState.ARMED, WatchdogEvent.TRIP): WatchdogState.TRIPPED,
    (WatchdogState.ARMED, WatchdogEvent.CLEAR): WatchdogState.ARMED,
    (WatchdogState.TRIPPED, WatchdogEvent.DISARM): WatchdogState.TRIPPED_DISARMED,
    (WatchdogState.TRIPPED, WatchdogEvent.TRIP): WatchdogState.TRIPPED,
    (WatchdogState.TRIPPED, WatchdogEvent.CLEAR): WatchdogState.ARMED,
    (WatchdogState.TRIPPED_DISARMED, WatchdogEvent.TRIP): WatchdogState.TRIPPED_DISARMED,
    (WatchdogState.TRIPPED_DISARMED, WatchdogEvent.CLEAR): WatchdogState.DISARMED,
}


def next_state(table: dict[tuple[_State, _Event], _State], state: _State, event: _Event) -> _State:
    """Return the state after an event. Raise RuntimeError if the table does not allow it."""
    if (state, event) not in table:
        raise RuntimeError(f"{event} is not allowed in {state}")
    return table[state, event]
