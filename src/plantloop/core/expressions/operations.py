"""The operations of an expression, each as a function that builds a term from its operands.

A term gives a finite number, or NaN for Bad. True is 1 and false is 0. It raises KeyError if it
needs a value that is not there yet, as that of a window which has not filled.
"""

from collections.abc import Callable, Mapping, Sequence
from math import isfinite, isnan, nan

Values = Mapping[str, float]
Term = Callable[[Values], float]


def constant(number: float) -> Term:
    """Return a term that is always this number."""
    return lambda _: number


def is_good(name: str) -> Term:
    """Return a term that says whether a name has a value that is not Bad."""
    return lambda values: 0.0 if isnan(values.get(name, nan)) else 1.0


def arithmetic(function: Callable[..., float], *operands: Term) -> Term:
    """Return a function of the operands, which is Bad unless they and its result are finite."""

    def term(values: Values) -> float:
        numbers = [operand(values) for operand in operands]
        # Not left to the function: min(1, nan) and nan ** 0 are 1.
        if any(map(isnan, numbers)):
            return nan
        try:
            result = float(function(*numbers))
        except (ArithmeticError, ValueError):
            return nan
        return result if isfinite(result) else nan

    return term


def comparison(test: Callable[[float, float], bool], left: Term, right: Term) -> Term:
    """Return a comparison. It is apart from ``arithmetic`` for speed alone."""

    def term(values: Values) -> float:
        first = left(values)
        second = right(values)
        if isnan(first) or isnan(second):
            return nan
        return 1.0 if test(first, second) else 0.0

    return term


def logical(decisive: bool, operands: Sequence[Term]) -> Term:
    """Return ``or``, which a true operand decides, or ``and``, which a false one decides.

    It reads from the left until an operand decides or is Bad. It reads past a window that has not
    filled, so that ``rate(t, 600) > 1 or t > 90`` guards the first ten minutes too.
    """

    def term(values: Values) -> float:
        missing = None
        for operand in operands:
            try:
                value = operand(values)
            except KeyError as error:
                missing = error.args
                continue
            if isnan(value):
                return nan
            if bool(value) is decisive:
                return float(decisive)
        if missing is not None:
            raise KeyError(*missing)
        return float(not decisive)

    return term


def choice(condition: Term, if_true: Term, if_false: Term) -> Term:
    """Return ``if_true if condition else if_false``. Only the chosen one is read."""

    def term(values: Values) -> float:
        if isnan(value := condition(values)):
            return nan
        return if_true(values) if value else if_false(values)

    return term
