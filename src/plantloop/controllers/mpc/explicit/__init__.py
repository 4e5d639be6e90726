"""Explicit MPC: multiparametric programming, and the problem that it shares with online MPC."""
