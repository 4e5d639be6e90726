"""With a shipped scenario, a path that the user gives is relative to the working folder."""

import pytest

from plantloop import simulate

LAW = """
from plantloop import Law, Wiring


class Heat(Law):
    wiring = Wiring(writes=["reboiler_duty"])

    def step(self, sample):
        return {"reboiler_duty": 333}
"""
OWN = '--set=controllers=[{name = "heat", law = "heat.py:Heat"}]'


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    (tmp_path / "heat.py").write_text(LAW)
    monkeypatch.chdir(tmp_path)


def test_in_a_run():
    controllers = [{"name": "heat", "law": "heat.py:Heat"}]
    result = simulate("rd-column-pi", overrides={"controllers": controllers})
    assert set(result["reboiler_duty"]) == {333}


def test_in_a_sweep(plantloop, tmp_path):
    sweep = plantloop("sweep", "rd-column-pi", OWN, "--vary", "plant.seed=1", "--out", "sweep")
    assert sweep.wait() == 0
    assert "completed" in (tmp_path / "sweep" / "results.csv").read_text()
