"""Generalised predictive control, after Clarke, Mohtadi and Tuffs (1987)."""
