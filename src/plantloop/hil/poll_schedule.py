"""The poll schedule, which makes inputs fresh at each tick and leaves the line free after it."""

import math

_MAX_INTERVAL = 1.0
_SPARE = 0.03


def poll_interval(period: float) -> float:
    """Return the wall seconds between polls: a whole fraction of the period, at most 1 s."""
    return period / math.ceil(period / _MAX_INTERVAL)


def next_poll(last_poll: float, duration: float, tick: float | None, period: float) -> float:
    """Return when the next poll should start.

    Args:
        last_poll: When the last one started.
        duration: How long one takes.
        tick: When the last sample was due, or None.
        period: Wall seconds between samples.
    """
    interval = poll_interval(period)
    lead = min(1.1 * duration + _SPARE, interval)
    if tick is None or last_poll - tick > period + interval:
        # The next tick may come at any time.
        return last_poll + min(2 * lead, interval)
    # Ticks jitter, so the start that was just used may seem to lie a little ahead.
    steps = math.floor((last_poll + lead / 2 - (tick - lead)) / interval) + 1
    return tick - lead + steps * interval
