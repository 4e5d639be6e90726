"""Soak runs: many loops as processes for a long time, with faults, and a verdict."""
