"""Processes: the server and the controllers, and the launcher that starts them."""
