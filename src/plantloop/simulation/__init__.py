"""Runs without sockets: the in-process shell, and ``simulate`` for notebooks."""
