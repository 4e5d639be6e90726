"""The shipped laws: one to a module, which scenarios name as ``law``."""
