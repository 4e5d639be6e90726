"""Model predictive control, in one package for each family."""
