"""Checks a syntax tree against the allowed nodes, and turns it into an Expression."""

import ast
import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from plantloop.core.errors import suggest
from plantloop.core.expressions import operations
from plantloop.core.expressions.operations import Term, Values
from plantloop.core.expressions.syntax import ExpressionError, syntax_tree
from plantloop.core.expressions.windows import MAX_SAMPLES, STATISTICS, WindowKey

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_COMPARISONS: dict[type, Callable[[float, float], bool]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_OF_ONE: dict[str, Callable[..., float]] = {
    "abs": abs,
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
}
_OF_SEVERAL: dict[str, Callable[..., float]] = {"min": min, "max": max}
_FUNCTIONS = (*_OF_ONE, *_OF_SEVERAL, "good", *STATISTICS)

Side = Literal["above", "below"]


class Threshold(NamedTuple):
    """A comparison of one name, or with ``is_mean`` of its mean, with a number."""

    name: str
    side: Side
    value: float
    is_mean: bool = False


@dataclass(frozen=True)
class Expression:
    """A checked expression.

    Attributes:
        text: As the user wrote it, on one line.
        names: The columns that it reads, also through a window or ``good``.
        tested: Those among them that it passes to ``good``.
        operands: The names, and the labels of windows, that it reads directly.
        windows: The windows that it reads.
        copied: The name whose value or mean it is, if it is no more than that.
        thresholds: Those of which any one makes it true.
        requirements: Those without which it is false.
    """

    text: str
    names: tuple[str, ...]
    tested: frozenset[str]
    windows: tuple[WindowKey, ...]
    thresholds: tuple[Threshold, ...]
    requirements: tuple[Threshold, ...]
    _term: Term = field(repr=False, compare=False)
    operands: tuple[str, ...]
    copied: str | None

    def evaluate(self, values: Values) -> float | None:
        """Return its value: NaN if Bad, and None while a window that it needs has not filled.

        ``values`` has each name, and each window by its ``label``, unless it is yet to fill.
        """
        try:
            return self._term(values)
        except KeyError:
            return None

    def holds(self, values: Values) -> bool:
        """Return whether it is true, and neither false, Bad nor waiting for a window."""
        value = self.evaluate(values) or 0.0
        return bool(value) and not math.isnan(value)

    def with_values(self, values: Values) -> str:
        """Return its text for a message, as in "level > 2 (level is 2.13)"."""
        known = [(name, values[name]) for name in self.operands if name in values]
        facts = [f"{name} is {'Bad' if math.isnan(v) else format(v, 'g')}" for name, v in known]
        return f"{self.text} ({', '.join(facts)})" if facts else self.text


def parse(
    text: str, names: Collection[str], sample_time: float, is_condition: bool = False
) -> Expression:
    """Return the expression in a text, which may use these names.

    Raises:
        ExpressionError: With the position of the fault.
    """
    tree = syntax_tree(text, names)
    builder = _TermBuilder(text, names, sample_time)
    term = builder.condition(tree) if is_condition else builder.number(tree)
    return Expression(
        " ".join(text.split()),
        tuple(builder.names),
        frozenset(builder.tested),
        tuple(builder.windows),
        tuple(builder.thresholds(tree, ast.Or)),
        tuple(builder.thresholds(tree, ast.And)),
        term,
        tuple(builder.operands),
        _copied_name(tree),
    )


def _copied_name(node: ast.expr) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("mean"), [ast.Name(name), _]):
            return name
    return None


class _TermBuilder:
    """Builds the term of each node, and refuses any node that it does not know."""

    def __init__(self, text: str, valid_names: Collection[str], sample_time: float) -> None:
        # Dictionaries, as sets that keep their order.
        self.names: dict[str, None] = {}
        self.windows: dict[WindowKey, None] = {}
        self.operands: dict[str, None] = {}
        self.tested: set[str] = set()
        self._text = text
        self._valid_names = valid_names
        self._sample_time = sample_time
        self._constants: dict[ast.expr, float] = {}

    def condition(self, node: ast.expr) -> Term:
        """Return the term of a node that must be true or false. A name is true unless it is 0."""
        match node:
            case ast.IfExp():
                parts = (node.test, node.body, node.orelse)
                return operations.choice(*map(self.condition, parts))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Name():
                return self.number(node)
            case ast.Call(ast.Name("good")):
                return self.number(node)
        self.number(node)  # a fault within it is the better message
        raise self._error(node, "{} is a number, not a condition; compare it with something")

    def number(self, node: ast.expr) -> Term:
        """Return the term of any node."""
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return self._constant(node, operations.arithmetic(lambda: value))
            case ast.Name():
                return self._read(self._name(node))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._arithmetic(node, _OPERATORS[type(op)], left, right)
            case ast.UnaryOp(ast.Not(), operand):
                return operations.arithmetic(operator.not_, self.condition(operand))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._arithmetic(node, _OPERATORS[type(op)], operand)
            case ast.BoolOp(op, values):
                operands = [self.condition(each) for each in values]
                return operations.logical(isinstance(op, ast.Or), operands)
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                pairs = pairwise([self.number(each) for each in (left, *others)])
                tests = [
                    operations.comparison(_COMPARISONS[type(op)], *pair)
                    for op, pair in zip(ops, pairs, strict=True)
                ]
                return tests[0] if len(tests) == 1 else operations.logical(False, tests)
            case ast.IfExp(test, body, orelse):
                condition = self.condition(test)
                return operations.choice(condition, self.number(body), self.number(orelse))
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(node, function, arguments)
            case ast.Tuple([first, _, *_]):
                problem = "a comma only separates a function's arguments; use a decimal point"
                raise ExpressionError(problem, self._text.index(",", first.end_col_offset))
        raise self._error(node, "{} cannot stand in an expression")

    def thresholds(self, node: ast.expr, joined_by: type[ast.boolop]) -> Iterator[Threshold]:
        """Yield the thresholds that ``and`` or ``or`` joins in a node whose term has been built."""
        match node:
            case ast.BoolOp(op, values) if isinstance(op, joined_by):
                for each in values:
                    yield from self.thresholds(each, joined_by)
            case ast.Compare(first, ops, others) if len(ops) == 1 or joined_by is ast.And:
                for test, pair in zip(ops, pairwise((first, *others)), strict=True):
                    if isinstance(test, ast.Gt | ast.GtE):
                        yield from self._threshold(*pair)
                    elif isinstance(test, ast.Lt | ast.LtE):
                        yield from self._threshold(*reversed(pair))

    def _threshold(self, greater: ast.expr, less: ast.expr) -> Iterator[Threshold]:
        if (name := _copied_name(greater)) and less in self._constants:
            yield Threshold(name, "above", self._constants[less], isinstance(greater, ast.Call))
        elif (name := _copied_name(less)) and greater in self._constants:
            yield Threshold(name, "below", self._constants[greater], isinstance(less, ast.Call))

    def _call(self, node: ast.expr, function: ast.Name, arguments: list[ast.expr]) -> Term:
        name = function.id
        if name not in _FUNCTIONS:
            raise self._error(function, f"there is no function {{}}; {suggest(name, _FUNCTIONS)}")
        match arguments:
            case [operand] if name in _OF_ONE:
                return self._arithmetic(node, _OF_ONE[name], operand)
            case [_, _, *_] if name in _OF_SEVERAL:
                return self._arithmetic(node, _OF_SEVERAL[name], *arguments)
            case [ast.Name() as tag] if name == "good":
                self.operands[self._name(tag)] = None
                self.tested.add(tag.id)
                return operations.is_good(tag.id)
            case [ast.Name() as tag, seconds] if name in STATISTICS:
                window = WindowKey(name, self._name(tag), *self._window_length(seconds))
                self.windows[window] = None
                return self._read(window.label)
        usage: Mapping[str, str] = {
            **dict.fromkeys(_OF_ONE, "one value"),
            **dict.fromkeys(_OF_SEVERAL, "two or more values"),
            **dict.fromkeys(STATISTICS, f"a name and seconds, as in {name}(temperature, 60)"),
            "good": "one name",
        }
        raise self._error(function, f"{{}} takes {usage[name]}")

    def _window_length(self, node: ast.expr) -> tuple[float, int]:
        self.number(node)
        if (seconds := self._constants.get(node)) is None:
            raise self._error(node, "a window's length must be a number of seconds, not {}")
        periods = seconds / self._sample_time * (1 + 1e-12)
        if not 1 <= periods < MAX_SAMPLES + 1:
            longest = MAX_SAMPLES * self._sample_time
            limits = (
                f"from one sample to {MAX_SAMPLES:,}, or {self._sample_time:g} to {longest:g} s"
            )
            raise self._error(node, f"a window must last {limits}, not {{}}")
        return seconds, int(periods)

    def _arithmetic(self, node: ast.expr, function: Callable[..., Any], *parts: ast.expr) -> Term:
        term = operations.arithmetic(function, *[self.number(each) for each in parts])
        is_constant = all(each in self._constants for each in parts)
        return self._constant(node, term) if is_constant else term

    def _constant(self, node: ast.expr, term: Term) -> Term:
        if math.isnan(value := term({})):
            raise self._error(node, "{} is not a finite number")
        self._constants[node] = value
        return operations.constant(value)

    def _name(self, node: ast.Name) -> str:
        if node.id not in self._valid_names:
            advice = suggest(node.id, self._valid_names)
            raise self._error(node, f"there is no value {{}}; {advice}")
        self.names[node.id] = None
        return node.id

    def _read(self, key: str) -> Term:
        self.operands[key] = None
        return operator.itemgetter(key)

    def _error(self, node: ast.expr, problem: str) -> ExpressionError:
        """Return an error at a node, with its text in place of the braces."""
        quoted = repr(" ".join(self._text[node.col_offset : node.end_col_offset].split())[:60])
        return ExpressionError(problem.replace("{}", quoted), node.col_offset)
