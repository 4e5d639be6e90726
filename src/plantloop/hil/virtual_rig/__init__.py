"""The virtual rig: a model behind emulated I/O modules. It shares no code with the drivers."""
