"""The caps of a plant server. docs/security.md states each of them."""

HISTORY_VALUES = 20_000
"""In one reply, over all its nodes."""
