"""Exponential back-off between attempts."""

_MAX_DOUBLINGS = 64  # beyond any limit in use, and far from overflowing a float


def backoff_delay(retries: int, min_delay: float, max_delay: float) -> float:
    """Return ``min_delay``, doubled for each retry made so far, and at most ``max_delay``."""
    return min(min_delay * 2.0 ** min(retries, _MAX_DOUBLINGS), max_delay)
