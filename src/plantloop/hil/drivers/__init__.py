"""Drivers for real hardware: I/O modules on a serial line, and a PLC over OPC UA."""
