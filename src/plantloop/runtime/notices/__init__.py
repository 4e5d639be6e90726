"""The notices of ``[notify]``: their order and rate, their text, and their delivery."""
