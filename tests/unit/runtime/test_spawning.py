"""The options with which a child is started on Windows, under mocks."""

import subprocess
import sys
from unittest import mock

import pytest

from plantloop.runtime.child_process import spawn


@pytest.mark.parametrize(("options", "flags"), [({"stderr": subprocess.PIPE}, 3), ({}, 1)])
def test_on_windows_a_child_is_the_interpreter_itself_and_outlives_the_console(options, flags):
    windows = {"platform": "win32", "executable": "venv.exe", "_base_executable": "python.exe"}
    with (
        mock.patch.multiple(sys, **windows),
        mock.patch.multiple(
            subprocess, create=True, CREATE_NEW_PROCESS_GROUP=1, CREATE_NO_WINDOW=2
        ),
        mock.patch.object(subprocess, "Popen") as popen,
    ):
        spawn("module", [], {"A": "b"}, **options)
    (command,), given = popen.call_args
    assert (command[0], given["creationflags"]) == ("python.exe", flags)
    assert given["env"] == {"A": "b", "__PYVENV_LAUNCHER__": "venv.exe"}
