"""The run folder: the record of a run, and the files that derive from it."""
