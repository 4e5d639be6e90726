"""The rules of safety that the transition tables of an I/O module must keep."""

import pytest

from plantloop.hil.drivers.serial_io.module_state import (
    TRANSITIONS,
    TRIPPED_STATES,
    WATCHDOG_TRANSITIONS,
    ModuleEvent,
    ModuleState,
    WatchdogEvent,
    next_state,
)


def test_only_a_verified_module_goes_online():
    ways_in = [pair for pair, state in TRANSITIONS.items() if state is ModuleState.ONLINE]
    assert ways_in == [(ModuleState.VERIFIED, ModuleEvent.CONNECT)]
    with pytest.raises(RuntimeError, match=r"CONNECT is not allowed in .*IDENTIFIED"):
        next_state(TRANSITIONS, ModuleState.IDENTIFIED, ModuleEvent.CONNECT)


@pytest.mark.parametrize("state", ModuleState)
def test_a_failure_or_a_reset_may_come_in_any_state(state):
    assert next_state(TRANSITIONS, state, ModuleEvent.FAULT) is ModuleState.OFFLINE
    for event in (ModuleEvent.NOISE, ModuleEvent.RESET):
        assert next_state(TRANSITIONS, state, event) is not ModuleState.ONLINE


def test_a_trip_ends_only_when_it_is_cleared():
    events = {
        event
        for (before, event), after in WATCHDOG_TRANSITIONS.items()
        if before in TRIPPED_STATES and after not in TRIPPED_STATES
    }
    assert events == {WatchdogEvent.CLEAR}
