"""When a loop's controllers are killed, frozen and disconnected. Times are wall seconds."""

import random
from typing import Literal, NamedTuple

from plantloop.core.plan import Plan

Kind = Literal["kill", "freeze", "disconnect"]

# Shares of the soak. Kills come early, so that the last processes live long enough to show a leak.
_FIRST_BLOW, _LAST_KILL, _LAST_BLOW = 0.1, 0.3, 0.9
_MIN_OUTAGE = 0.5
_MAX_GAP = 20.0
_MAX_BLOWS = 2000


class ScheduledFault(NamedTuple):
    """A fault that begins ``at`` seconds into the soak. A kill lasts until the restart."""

    at: float
    controller: str
    kind: Kind
    seconds: float


def period_of(plan: Plan) -> float:
    """Return the wall seconds from one sample to the next."""
    assert plan.speed is not None
    return plan.sample_time / plan.speed


def watchdog_seconds(plan: Plan) -> float:
    """Return how long a silence the watchdog of the slowest controller cannot overlook."""
    every = max((each.every for each in plan.controllers), default=1)
    return (plan.watchdog_samples + 2) * every * period_of(plan)


def schedule(plan: Plan, seconds: float, seed: int, loop: int) -> list[ScheduledFault]:
    """Return a loop's faults in order. Every controller is killed at least once."""
    chance = random.Random(f"{seed} {loop}")
    names = [each.name for each in plan.controllers]
    outage = min(max(watchdog_seconds(plan), _MIN_OUTAGE), seconds / 8)
    gap = max(3 * outage, min(seconds / 6, _MAX_GAP), seconds / _MAX_BLOWS)

    def blow(at: float, name: str, kind: Kind) -> ScheduledFault:
        return ScheduledFault(round(at, 3), name, kind, round(outage * chance.uniform(1, 1.5), 3))

    blows = [
        blow(seconds * chance.uniform(_FIRST_BLOW, _LAST_KILL), name, "kill") for name in names
    ]
    kinds: list[Kind] = []
    at = seconds * _FIRST_BLOW
    while (at := at + gap * chance.uniform(0.75, 1.25)) + outage < seconds * _LAST_BLOW:
        # Dealt like cards, so that a short soak has every kind too.
        kinds = kinds or chance.sample(["freeze", "disconnect"], 2)
        kill = at < seconds * _LAST_KILL and gap >= _MAX_GAP and chance.random() < 1 / 3
        blows.append(blow(at, chance.choice(names), "kill" if kill else kinds.pop()))
    return sorted(blows)
