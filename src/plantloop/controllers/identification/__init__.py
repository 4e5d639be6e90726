"""Models of a plant for the laws, and the mathematics that fits them to data."""
