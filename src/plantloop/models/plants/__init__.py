"""The shipped models: one to a module, which scenarios name as ``plant.model``."""
