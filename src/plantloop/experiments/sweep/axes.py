"""Reads ``--vary KEY=VALUES``."""

import math
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from plantloop.core.errors import InputError, suggest
from plantloop.scenario.document import parse_override

MAX_CASES = 100_000

_SPACINGS = {"linspace": "first, last, count", "geomspace": "first, last, count"}
_DISTRIBUTIONS = {"uniform": "low, high", "loguniform": "low, high", "normal": "mean, deviation"}
_FUNCTIONS = _SPACINGS | _DISTRIBUTIONS
_RANGE = re.compile(r"(-?\d{1,19})\s*\.\.\s*(-?\d{1,19})")
_BROKEN_RANGE = re.compile(r"-?[\d.]+\s*\.\.\s*-?[\d.]*")
_CALL = re.compile(r"(\w+)\((.*)\)")
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class SweepAxis:
    """A key and its values."""

    key: str
    values: Sequence[Any]


@dataclass(frozen=True)
class Distribution:
    """A scenario key that a sweep draws at random, from a distribution with two parameters."""

    key: str
    distribution: str
    first: float
    second: float

    def draw(self, seed: int, number: int) -> float:
        """Return a draw that is independent of every other key and draw."""
        share = random.Random(f"{seed} {self.key} {number}").random() or 0.5
        if self.distribution == "normal":
            return _rounded(NormalDist(self.first, self.second).inv_cdf(share))
        return _between(self.first, self.second, share, self.distribution == "loguniform")


def parse_vary(text: str) -> SweepAxis | Distribution:
    """Parse a ``--vary`` option, or raise InputError."""
    key, equals, values = (part.strip() for part in text.partition("="))
    try:
        if not (key and equals):
            raise ValueError("write it as dotted.key=A,B,C")
        items = _split(values)
        found: list[Any] = []
        for item in items:
            call = _CALL.fullmatch(item)
            if call and call[1] in _DISTRIBUTIONS:
                if len(items) > 1:
                    raise ValueError("a distribution stands alone, without other values")
                return _distribution(key, call[1], *_arguments(call[1], call[2]))
            found += _spaced(call[1], *_arguments(call[1], call[2])) if call else _values(item)
            _check_count(len(found))
    except ValueError as error:
        raise InputError(f"--vary {text[:100]!r}: {error}") from error
    return SweepAxis(key, found)


def _split(text: str) -> list[str]:
    """Split at the commas that are outside quotes and brackets."""
    items = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    if depth:
        raise ValueError("its brackets do not match")
    if not all(items := [item.strip() for item in items]):
        raise ValueError("a value is missing")
    return items


def _values(item: str) -> list[Any]:
    if found := _RANGE.fullmatch(item):
        first, last = map(int, found.groups())
        if last < first:
            raise ValueError(f"the range {item} is empty")
        _check_count(last - first + 1)
        return list(range(first, last + 1))
    if _BROKEN_RANGE.fullmatch(item):
        raise ValueError("a range is two whole numbers, as in 1..10; see also linspace(0, 1, 5)")
    return [parse_override(f"value={item}")[1]]


def _arguments(name: str, text: str) -> list[float]:
    if name not in _FUNCTIONS:
        raise ValueError(f"there is no function '{name}'; {suggest(name, _FUNCTIONS)}")
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(_FUNCTIONS[name].split()) or not math.isfinite(sum(map(abs, numbers))):
        raise ValueError(f"write it as {name}({_FUNCTIONS[name]}), with finite numbers")
    if name in ("geomspace", "loguniform") and not numbers[0] * numbers[1] > 0:
        raise ValueError(f"both ends of {name} must have the same sign, and not be 0")
    return numbers


def _spaced(name: str, first: float, last: float, count: float) -> list[float]:
    if count < 2 or not count.is_integer():
        raise ValueError("the count must be a whole number, and at least 2")
    _check_count(count)
    shares = (index / (count - 1) for index in range(int(count)))
    return [_between(first, last, share, name == "geomspace") for share in shares]


def _distribution(key: str, name: str, first: float, second: float) -> Distribution:
    if name == "normal" and second <= 0:
        raise ValueError("the deviation must be above 0")
    if name != "normal" and second <= first:
        raise ValueError("low must be below high")
    return Distribution(key, name, first, second)


def _between(first: float, last: float, share: float, geometric: bool) -> float:
    if geometric:
        return _rounded(math.copysign(abs(first) ** (1 - share) * abs(last) ** share, first))
    value = first * (1 - share) + last * share
    return 0.0 if abs(value) < 1e-14 * abs(last - first) else _rounded(value)


def _rounded(value: float) -> float:
    # So that 0.3 reads 0.3, and the last bit of a computer's logarithm does not matter.
    return float(f"{value:.12g}")


def _check_count(count: float) -> None:
    if count > MAX_CASES:
        raise ValueError(f"that is {count:,.0f} values; the limit is {MAX_CASES:,} cases")
