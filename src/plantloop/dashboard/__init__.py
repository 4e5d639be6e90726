"""The operator's page: a web server that is an ordinary OPC UA client of the plant.

``snapshot``, ``rules``, ``formatting``, ``trends``, ``limit_lines``, ``lease_renewal`` and
``access`` do no I/O. ``link``, ``plant_reader`` and ``commands`` talk to the plant, and the other
modules to browsers.
"""
