"""The starter, and with it a user's own plant and law, under every clock."""

import runpy

import pytest

from plantloop import simulate
from plantloop.cli.new import FILES

from support.commands import assert_same_samples, read_samples, read_summary
from support.in_process_cli import command


def test_it_passes_its_own_tests(project):
    tests = [item for name, item in runpy.run_path("test_loop.py").items() if name[:5] == "test_"]
    assert len(tests) == 2
    for test in tests:
        test()


def test_it_is_written_beside_hidden_files_and_environments(tmp_path, monkeypatch):
    (tmp_path / ".git").mkdir()
    (tmp_path / "env").mkdir()
    (tmp_path / "env" / "pyvenv.cfg").touch()
    monkeypatch.chdir(tmp_path)
    assert "plantloop run scenario.toml" in command("new").output
    assert {path.name for path in tmp_path.iterdir()} == {".git", "env", *FILES}


@pytest.mark.parametrize("place", [".", "my_law.py", "my_law.py/below"])
def test_it_overwrites_nothing(tmp_path, place):
    (tmp_path / "my_law.py").write_text("mine")
    status, output = command("new", tmp_path / place)
    assert (status, output.count("\n")) == (2, 1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_trip_makes_an_own_plant_safe(project):
    result = simulate("scenario.toml", overrides={"safety.trips.0.above": 30})
    assert (result.status, result["heater"][-1]) == ("tripped", 0)
    assert result["heater"].max() > 200


@pytest.mark.parametrize("mode", ["lockstep", pytest.param("realtime", marks=pytest.mark.study)])
def test_processes_give_the_same_numbers_and_ignore_the_users_folder(project, plantloop, mode):
    for name in ("controllers/__init__", "plant_server/__init__", "asyncua", "queue"):
        (project / name).parent.mkdir(exist_ok=True)
        (project / f"{name}.py").write_text("raise SystemExit('imported by accident')")
    (project / "my_law.py").rename("base.py")
    (project / "my_law.py").write_text("import base\nclass MyLaw(base.MyLaw): pass")
    overrides = {"clock.mode": mode, "clock.speed": 5, "clock.duration": 30}
    options = [f"--set={key}={value}" for key, value in overrides.items()]
    plantloop("run", "scenario.toml", "--out", "run", *options).succeed()
    assert read_summary(project / "run")["timing"]["missed_deadlines"] == 0
    assert_same_samples(
        read_samples(project / "run"), simulate("scenario.toml", overrides=overrides)
    )
    assert "heater" in (project / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.study
def test_a_law_that_raises_in_its_process_is_shown_and_made_safe(project, plantloop):
    law = project / "my_law.py"
    law.write_text(law.read_text().replace("+ move}", "+ move + 0 / (sample.index - 5)}"))
    run = plantloop("run", "scenario.toml", "--out", "run", "--set", "clock.mode=lockstep")
    assert run.wait() == 1
    assert f"({law}, line {len(law.read_text().splitlines())})" in run.stdout
    heater = read_samples(project / "run")["heater"]
    assert (heater[4] > 0, heater[-1]) == (True, 0)
