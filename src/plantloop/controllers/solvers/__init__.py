"""Solvers for linear, quadratic and multiparametric programs."""
