"""The mathematics that fits models to data."""
