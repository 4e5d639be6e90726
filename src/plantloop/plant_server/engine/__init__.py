"""The sample engine: every rule about time, ownership and safety, and no I/O."""
