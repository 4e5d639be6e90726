"""Made-up experiments on plants whose equations are known."""

import numpy as np
from scipy.signal import lfilter


def switching(samples, hold, low, high, seed=0, rest=0):
    """Return four random levels, each held for ``hold`` samples, after a rest at their middle."""
    levels = np.random.default_rng(seed).integers(0, 4, samples // hold + 1)
    signal = np.repeat(low + (high - low) * levels / 3, hold)
    return np.append(np.full(rest, (low + high) / 2), signal)[:samples]


def lag(inputs, gain=2.0, poles=(0.9,)):
    """Return the response from rest of a chain of lags, which starts one sample late."""
    a = np.poly(poles)
    return lfilter([0, gain * a.sum()], a, inputs)


def noise(samples, size, seed=1):
    return size * np.random.default_rng(seed).standard_normal(samples)
