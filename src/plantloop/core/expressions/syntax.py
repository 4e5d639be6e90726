"""Reads an expression's text into a syntax tree. Nothing here or elsewhere executes that text."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from itertools import accumulate

MAX_CHARACTERS = 1000
MAX_DEPTH = 50

# Without quotes, brackets, colons and "#", there are no strings, lambdas or comments.
_FORBIDDEN = re.compile(r"[^A-Za-z0-9_.,+\-*/<>=!() ]")
_WORD = re.compile(r"[A-Za-z_]\w*")
_OWN_KEYWORDS = ("and", "or", "not", "if", "else")
_HINTS = {
    "^": "write ** for a power",
    "&": "write 'and'",
    "|": "write 'or'",
    "\u2265": "write >=",
    "\u2264": "write <=",
    "\u2260": "write !=",
    "\u2212": "use the minus key (-)",
    "\u2013": "use the minus key (-)",
    "\u00b0": "write numbers without units",
    "%": "write numbers without units",
}
_MISTAKES = {
    r"(?<![<>=!])=(?![=<>])": "write == to compare",
    r"=[<>]": "write >= or <=",
    r"<>": "write !=",
    r"!(?!=)": "write 'not'",
    r"\b(AND|OR|NOT|And|Or|Not)\b": "write and, or and not in lower case",
}


class ExpressionError(ValueError):
    """An expression is wrong. The message gives the position, counted in characters from 1."""

    def __init__(self, problem: str, offset: int | None = None) -> None:
        super().__init__(problem if offset is None else f"at position {offset + 1}: {problem}")


def syntax_tree(text: str, names: Collection[str]) -> ast.expr:
    """Return the tree of an expression. Each node's ``col_offset`` is its place in ``text``.

    A tag among ``names`` may be a keyword of Python, such as ``yield``.

    Raises:
        ExpressionError: The text is too long or too deep, or is no expression.
    """
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}")
    line = re.sub(r"\s", " ", text)
    if found := _FORBIDDEN.search(line):
        hint = f"; {_HINTS[found[0]]}" if found[0] in _HINTS else ""
        raise ExpressionError(f"{found[0]!r} cannot stand in an expression{hint}", found.start())
    if not line.strip():
        raise ExpressionError("is empty")

    def disguised(word: re.Match[str]) -> str:
        is_tag = keyword.iskeyword(word[0]) and word[0] in names and word[0] not in _OWN_KEYWORDS
        return "_" * len(word[0]) if is_tag else word[0]

    indent = len(line) - len(line.lstrip())
    try:
        with warnings.catch_warnings(action="error"):
            tree = ast.parse(_WORD.sub(disguised, line.lstrip()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise _syntax_error(line, indent, error) from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        for node in level:
            if isinstance(node, ast.expr) and node.end_col_offset is not None:
                node.col_offset += indent
                node.end_col_offset += indent
            if isinstance(node, ast.Name):
                node.id = line[node.col_offset : node.end_col_offset]
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not any(isinstance(node, ast.expr) for node in level):
            return tree
    raise ExpressionError(f"is nested more than {MAX_DEPTH} levels deep")


def _syntax_error(line: str, indent: int, error: BaseException) -> ExpressionError:
    depth = max(accumulate((each == "(") - (each == ")") for each in line))
    if depth > MAX_DEPTH or not isinstance(error, SyntaxError):
        return ExpressionError(f"is nested more than {MAX_DEPTH} levels deep")
    for pattern, hint in _MISTAKES.items():
        if found := re.search(pattern, line):
            return ExpressionError(hint, found.start())
    end = len(line.rstrip())
    offset = indent + error.offset - 1 if error.offset else end
    if line.count("(") != line.count(")"):
        return ExpressionError("the parentheses do not match", min(offset, end))
    if offset >= end:
        return ExpressionError("it ends too soon", end)
    return ExpressionError(f"cannot read {line[offset : offset + 30].rstrip()!r}", offset)
