"""The interfaces that all parts share, errors, logging, and the loading of users' classes."""
