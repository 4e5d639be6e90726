"""The two ways to run the engine: as supervised processes, or in-process."""
