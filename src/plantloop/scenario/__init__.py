"""Scenario files: reading, checking, and turning them into a plan for the engine."""
