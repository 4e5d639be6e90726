"""Process models: shipped plants, FMUs, the ODE base, and identified and nominal models."""
