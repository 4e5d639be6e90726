"""The command line without a process of its own, and packages that look installed."""

import contextlib
import io
import os
import sys
from typing import NamedTuple
from unittest import mock

from plantloop.cli import display
from plantloop.cli.main import main


class CommandResult(NamedTuple):
    status: int
    output: str


def command(*arguments):
    """Run a command in this process; its output is both streams together."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["plantloop", *map(str, arguments)]),
        mock.patch.object(display._out, "_width", 200),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            main()
        except SystemExit as end:
            return CommandResult(end.code or 0, output.getvalue())
    raise AssertionError("the command did not exit")


def install(site, name, entry_points, monkeypatch):
    """Make the modules in a folder look installed, here and in child processes."""
    info = site / f"{name}-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
