"""The schedule of a loop's kills, freezes and disconnections. Times are wall seconds."""

import random
from typing import Literal, NamedTuple

from plantloop.core.plan import Plan

_FaultKind = Literal["kill", "freeze", "disconnect"]

# Shares of the soak. Kills come early, so that the last processes live long enough to show a leak.
_FIRST_FAULT = 0.1
_LAST_KILL = 0.3
_LAST_FAULT = 0.9

_MIN_OUTAGE = 0.5
_MAX_GAP = 20.0
_MAX_FAULTS = 2000


class ScheduledFault(NamedTuple):
    """A fault that begins ``at`` seconds into the soak. A kill lasts until the restart."""

    at: float
    controller: str
    kind: _FaultKind
    seconds: float


def period_of(plan: Plan) -> float:
    """Return the plan's period. A soak always has one, as it never runs in lockstep."""
    assert plan.period is not None
    return plan.period


def watchdog_seconds(plan: Plan) -> float:
    """Return a silence long enough to expire the watchdog of even the slowest controller."""
    every = max((each.every for each in plan.controllers), default=1)
    return (plan.watchdog_samples + 2) * every * period_of(plan)


def schedule(plan: Plan, seconds: float, seed: int, loop: int) -> list[ScheduledFault]:
    """Return a loop's faults in order. Every controller is killed at least once."""
    rng = random.Random(f"{seed} {loop}")
    names = [each.name for each in plan.controllers]
    outage = min(max(watchdog_seconds(plan), _MIN_OUTAGE), seconds / 8)
    gap = max(3 * outage, min(seconds / 6, _MAX_GAP), seconds / _MAX_FAULTS)

    def fault(at: float, name: str, kind: _FaultKind) -> ScheduledFault:
        return ScheduledFault(round(at, 3), name, kind, round(outage * rng.uniform(1, 1.5), 3))

    faults = [fault(seconds * rng.uniform(_FIRST_FAULT, _LAST_KILL), x, "kill") for x in names]
    kinds: list[_FaultKind] = []
    at = seconds * _FIRST_FAULT
    while (at := at + gap * rng.uniform(0.75, 1.25)) + outage < seconds * _LAST_FAULT:
        # Drawn without replacement, so that a short soak has every kind too.
        kinds = kinds or rng.sample(["freeze", "disconnect"], 2)
        kill = at < seconds * _LAST_KILL and gap >= _MAX_GAP and rng.random() < 1 / 3
        faults.append(fault(at, rng.choice(names), "kill" if kill else kinds.pop()))
    return sorted(faults)
