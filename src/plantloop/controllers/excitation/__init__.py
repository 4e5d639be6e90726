"""Test signals for identification."""
