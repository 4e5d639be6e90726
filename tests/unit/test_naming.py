"""The naming rules of CONTRIBUTING.md that a program can check."""

import ast
import re
from collections import Counter

from support.paths import ROOT

TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "src").rglob("*.py")
}
DOCUMENTED = ast.Module | ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef


def nodes(kind):
    return [
        (path, n) for path, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)
    ]


def test_a_class_name_occurs_once():
    counts = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert len(counts) > 300
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_summary_is_a_question():
    summaries = [(path, ast.get_docstring(node) or "") for path, node in nodes(DOCUMENTED)]
    assert [
        each for each in summaries if re.match(r"(What|Who|How|Why|Which|Where) ", each[1])
    ] == []


def test_limits_are_max_and_min_and_a_wait_is_a_timeout():
    old = re.compile(r"^_?(MOST|LONGEST|LEAST|SHORTEST)(_|$)|(?i:patience)")
    assert [(path, node.id) for path, node in nodes(ast.Name) if old.search(node.id)] == []


def test_a_line_has_one_assignment():
    def is_parallel(node):
        return isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)

    assert [(path, node.lineno) for path, node in nodes(ast.Assign) if is_parallel(node)] == []
