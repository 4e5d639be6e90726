"""An installed plantloop runs the demo from a folder outside the checkout."""

import os
import subprocess
import sys

import pytest

from support.commands import read_summary, require
from support.paths import ROOT


@pytest.mark.study
@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo(tmp_path, source):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    run(sys.executable, "-m", "venv", "venv")
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    if source == "wheel":
        run(scripts / "pip", "wheel", "--quiet", "--no-deps", ROOT)
        (requirement,) = tmp_path.glob("plantloop-*.whl")
    else:
        require((ROOT / ".git").exists(), "a git checkout")
        requirement = f"git+{ROOT.as_uri()}"
    run(
        scripts / "pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", requirement
    )
    run(scripts / "plantloop", "run", "rd-column-pi", "--out", "demo")
    summary = read_summary(tmp_path / "demo")
    assert (summary["status"], summary["samples"]) == ("completed", 181)
    assert (tmp_path / "demo" / "report.html").is_file()
