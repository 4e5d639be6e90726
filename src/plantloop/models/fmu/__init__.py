"""FMI 2 and 3 co-simulation FMUs as plants. FMPy is imported only when one is read."""
