"""Feeds a recorded run to a law, and compares its moves with the recorded ones."""
