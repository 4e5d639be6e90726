"""The mathematics that predictive laws share."""
