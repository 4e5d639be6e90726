"""The driver for I/O modules on a serial line."""
