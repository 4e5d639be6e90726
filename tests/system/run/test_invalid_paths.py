"""A path that the operating system rejects gives one line, and no traceback."""

import pytest

from support.in_process_cli import command

TYPO = "~nobody-here"  # for ~/nobody-here


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", TYPO),
        ("check", "rd-column-pi", f"--set=plant.model={TYPO}.py:Tank"),
        ("check", "rd-column-pi", f"--set=plant.model={TYPO}.fmu"),
        ("check", "rd-column-nlgpc", f"--set=controllers.column.model={TYPO}.toml"),
        ("replay", TYPO),
        ("security", "show", TYPO),
        ("sweep", "--resume", TYPO),
    ],
)
def test_a_tilde_without_its_slash_is_a_name_like_any_other(arguments):
    status, output = command(*arguments)
    assert (status, output.count("\n"), TYPO in output) == (2, 1, True), output


def test_a_path_that_cannot_even_be_looked_at_is_named():
    status, output = command("sweep", "--resume", "x" * 300)
    assert (status, output.count("\n"), "too long" in output) == (1, 1, True), output
