"""A small neural network that learns online, and predictive control on it."""
