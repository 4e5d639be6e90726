"""The review of a scenario's protection on hardware: times to safe, and guards that cannot act."""
