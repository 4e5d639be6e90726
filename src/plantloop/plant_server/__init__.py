"""Signals, plants, the sample engine, and the OPC UA server around it. Internal."""
