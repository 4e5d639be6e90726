import importlib
import sys
import tomllib

import numpy as np
import pytest

from plantloop import Law, OdeModel, RunError, ScenarioError, Signal, Wiring, simulate

from support.commands import assert_same_samples
from support.in_process_cli import command, install

SHORT = {"clock.duration": 50}
CONSTANT = """\
from plantloop import Law, Wiring
{top}
class Constant(Law):
    wiring = Wiring(writes=["heater"])
    def step(self, sample):
        {step}
"""


def with_law(law, **settings):
    return SHORT | {"controllers": [{"name": "c", "law": law, **settings}]}


def heater(law, **settings):
    return simulate("scenario.toml", overrides=with_law(law, **settings))["heater"][-1]


def write_law(path, top="", step="return {'heater': POWER}"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(CONSTANT.format(top=top, step=step))


def test_each_file_gets_the_module_beside_it_as_it_is_now(project):
    for folder, power in (("a", 1), ("b", 2), ("a", 3)):
        write_law(project / folder / "law.py", "from helpers import POWER")
        (project / folder / "helpers.py").write_text(f"POWER = {power}")
        assert heater(f"{folder}/law.py:Constant") == power


def test_a_package_beside_it_can_be_imported_even_in_mid_run(project):
    write_law(project / "law.py", step="from controllers.sub import P; return {'heater': P}")
    (project / "controllers").mkdir()
    (project / "controllers" / "sub.py").write_text("from numbers_of_mine import P")
    (project / "numbers_of_mine.py").write_text("P = 7")
    assert heater("law.py:Constant") == 7


def test_nobody_else_sees_the_users_folder(project):
    path = list(sys.path)
    write_law(project / "law.py", "import colorsys; POWER = colorsys.ONE_THIRD")
    for name in ("colorsys", "optional_part_of_a_library"):
        (project / f"{name}.py").write_text("raise SystemExit('imported by accident')")
    assert heater("law.py:Constant") == 1 / 3
    assert sys.path == path
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("optional_part_of_a_library")


@pytest.mark.parametrize("slip", ["POWER = (", "POWER = 1 / 0"])
def test_a_mistake_in_a_neighbour_is_shown_there(project, slip):
    write_law(project / "law.py", "from helpers import POWER")
    (project / "helpers.py").write_text(f"\n{slip}")
    with pytest.raises(ScenarioError) as raised:
        heater("law.py:Constant")
    assert f"({project / 'helpers.py'}, line 2)" in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(project, encoding):
    text = CONSTANT.format(top="POWER = ord('°')", step="return {'heater': POWER}")
    (project / "law.py").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert heater("law.py:Constant") == 176


def test_settings_may_have_types_that_toml_lacks(project):
    top = """
import enum, pathlib, plantloop
class Mode(enum.Enum):
    ECO = "eco"
class Keys(plantloop.Settings):
    limits: tuple[float, float] = (1, 2)
    mode: Mode = Mode.ECO
    table: pathlib.Path = pathlib.Path("a.csv")
"""
    step = "return {'heater': self.settings.limits[1]}\n    Settings = Keys"
    write_law(project / "law.py", top, step)
    first = simulate("scenario.toml", overrides=with_law("law.py:Constant"), out="run")
    assert_same_samples(first, simulate("run/scenario.toml"))
    assert heater("law.py:Constant", limits=[3, 4], mode="eco") == 4
    with pytest.raises(ScenarioError, match=r"controllers\.c\.limits\.1: must be a number"):
        heater("law.py:Constant", limits=[3, "4"])


@pytest.fixture
def site(project, monkeypatch):
    site = project / "site-packages"
    write_law(site / "acme" / "laws.py", "POWER = 5")
    write_law(site / "acme" / "faulty.py")
    (site / "acme" / "__init__.py").touch()
    (site / "acme" / "plants.py").write_text((project / "my_plant.py").read_text())
    laws = "five = acme.laws:Constant\npid = acme.laws:Constant\ngone = acme.gone:Law"
    points = f"[plantloop.laws]\n{laws}\n[plantloop.plants]\nacme_tank = acme.plants:Tank"
    install(site, "acme", points, monkeypatch)
    return site


def test_an_installed_module_and_an_entry_point_are_found(site):
    assert heater("acme.laws:Constant") == heater("five") == 5
    own = simulate("scenario.toml", overrides=SHORT)
    assert_same_samples(
        own, simulate("scenario.toml", overrides=SHORT | {"plant.model": "acme_tank"})
    )


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("fife", "did you mean 'five'?"),
        ("gone", "no module 'acme.gone' is installed"),
        ("acme.laws:Konstant", "did you mean 'Constant'?"),
        ("pid", "controllers.c.measurement: is missing"),  # the shipped one wins
    ],
)
def test_a_wrong_installed_name_is_explained(site, law, words):
    with pytest.raises(ScenarioError) as raised:
        heater(law)
    assert words in str(raised.value)


def test_a_name_that_two_packages_register_is_refused(site, monkeypatch):
    install(site, "rival", "[plantloop.laws]\nfive = rival:Five", monkeypatch)
    with pytest.raises(ScenarioError, match=r"write 'acme\.laws:Constant' or 'rival:Five'"):
        heater("five")


def test_an_error_in_an_installed_law_has_its_line(site):
    with pytest.raises(RunError, match=r"NameError.*faulty\.py, line 6\)"):
        heater("acme.faulty:Constant")


class Half(Law):
    wiring = Wiring(writes=["heater"])

    def step(self, sample):
        return {"heater": 500}


def test_the_class_objects_that_are_passed_in_are_the_ones_that_run():
    seen = []

    class Ramp(OdeModel):
        signals = (Signal("y", "measurement"), Signal("heater", "actuator", initial=0, safe=0))

        def initial_state(self):
            return np.zeros(1)

        def derivatives(self, time, state, inputs):
            return np.array([inputs["heater"]])

        def outputs(self, state):
            return {"y": np.array(state[0])}

    class Watcher(Half):
        wiring = Wiring(measurements=["y"], writes=["heater"])

        def step(self, sample):
            seen.append(sample.measurements["y"])
            return super().step(sample)

    clock, law = {"sample_time": 1, "duration": 3}, {"name": "c", "law": Watcher}
    simulate({"plant": {"model": Ramp}, "clock": clock, "controllers": [law]})
    assert seen == pytest.approx([0, 500, 1000])


def test_a_class_that_is_passed_in_is_saved_by_its_file(project):
    first = simulate("scenario.toml", overrides=with_law(Half), out="run")
    saved = tomllib.loads((project / "run" / "scenario.toml").read_text())
    assert saved["controllers"][0]["law"] == f"{__file__}:Half"
    assert_same_samples(first, simulate("run/scenario.toml"))


def test_a_notebooks_class_runs_and_its_errors_have_the_cells_line(project):
    cell = {"__name__": "__main__"}
    source = CONSTANT.format(top="", step="return {'heater': POWER}")
    exec(compile(source, "<ipython-input-3>", "exec"), cell)
    with pytest.raises(RunError, match=r"\(<ipython-input-3>, line 6\)"):
        heater(cell["Constant"])
    cell["POWER"] = 9
    simulate("scenario.toml", overrides=with_law(cell["Constant"]), out="run")
    status, output = command("check", "run/scenario.toml")
    assert (status, "Constant was defined in a script or a notebook" in output) == (2, True)


def test_what_is_not_a_law_class_is_refused(project):
    with pytest.raises(ScenarioError, match=r"dict must be a subclass of plantloop\.Law"):
        heater(dict)
    with pytest.raises(ScenarioError, match="the class Half itself, not an instance"):
        heater(Half(None, None))
