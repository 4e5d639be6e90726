"""Predictive control of a batch with a nominal model, after Cueli and Bordons (2005)."""
