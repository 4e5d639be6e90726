"""Dynamic matrix control, and the steady-state target layer above it."""
