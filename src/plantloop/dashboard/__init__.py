"""The operator's page: a web server that is an ordinary OPC UA client of the plant.

``picture``, ``rules``, ``wording``, ``trends``, ``holds`` and ``access`` do no I/O. ``link``,
``browsing`` and ``orders`` talk to the plant; ``gate``, ``page`` and the rest to browsers.
"""
