"""The drivers: serial I/O modules made to act as a plant."""
