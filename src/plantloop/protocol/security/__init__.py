"""Certificates, trust lists and users, for servers and clients alike."""
