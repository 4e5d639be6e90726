"""The spelling of a number that has a decimal point or a decimal comma."""

import re

NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,250, whose mark could also separate thousands."""


def both_readings(text: str) -> str:
    """Return the two meanings of an ambiguous number, as in "1.250 or 1250"."""
    return f"{text.replace(',', '.')} or {text.replace(text[-4], '')}"
