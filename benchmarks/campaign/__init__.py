"""The parts of the campaign of single faults that time_to_safe.py runs."""
