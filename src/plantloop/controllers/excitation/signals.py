"""Test signals."""

import random
from collections.abc import Iterator

PRBS_PERIOD = 127


def prbs_levels(levels: int, seed: int) -> list[int]:
    """Return one period of a pseudo-random sequence of the levels 0 .. ``levels`` - 1.

    A maximal-length 7-bit register (x⁷ + x⁶ + 1) starts at ``seed``, 1 to 127. Each level takes
    log2(``levels``) of its bits, the high one first.
    """
    register = seed
    sequence = []
    for _ in range(PRBS_PERIOD):
        for _ in range(levels.bit_length() - 1):
            register = (2 * register + ((register >> 6 ^ register >> 5) & 1)) % 128
        sequence.append(register % levels)
    return sequence


def binary_noise(switch_probability: float, seed: str) -> Iterator[bool]:
    """Yield generalised binary noise, which starts high and may switch at each later sample."""
    # Python promises the same random() for a seed in every version; numpy does not.
    generator = random.Random(seed)
    high = True
    while True:
        yield high
        high ^= generator.random() < switch_probability
