"""Sweeps: one scenario run over a grid of settings."""
