import sys

import pytest

from plantloop.cli.starter import write_starter


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The starter, in the working folder. What is imported from there is forgotten afterwards."""
    write_starter(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
