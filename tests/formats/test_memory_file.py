"""A stored memory file opens, and a damaged or foreign one is refused."""

import json

import pytest

from plantloop import ScenarioError, simulate
from plantloop.controllers.laws.inmpc import Inmpc
from plantloop.controllers.memory import as_file

from support.paths import FORMAT_SAMPLES
from support.scenarios import learner, shipped

STORED = FORMAT_SAMPLES / "run-1" / "memory.json"


def test_a_file_of_format_1_opens():
    assert simulate(learner(memory=STORED))["heater"][0] == 37


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STORED.read_text()[:-20], "is damaged, or not a memory file"),
        ("[]", "is damaged, or not a memory file"),
        (STORED.read_text().replace('"lessons": 7', '"lessons": 8'), "checksum does not match"),
        (STORED.read_text().replace('"format": 1', '"format": 2'), "needs a newer plantloop"),
        (as_file("ilc", 1, "{}"), "was learnt by the law 'ilc', not by 'Learner'"),
        (as_file("Learner", 1, '{"lessons": "many"}'), "does not fit: lessons must be"),
    ],
)
def test_a_damaged_or_foreign_file_is_named_and_left_alone(tmp_path, text, words):
    (path := tmp_path / "memory.json").write_text(text)
    with pytest.raises(
        ScenarioError, match=rf"controllers\.pupil\.memory: .*memory\.json.*{words}"
    ):
        simulate(learner(memory=path), out=tmp_path / "run")
    assert path.read_text() == text
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("law", ["inmpc", Inmpc])
@pytest.mark.parametrize("label", ["inmpc", "Inmpc"])
def test_a_shipped_laws_memory_opens_whether_it_is_named_or_handed_over(tmp_path, law, label):
    scenario = shipped("semibatch-inmpc", clock={"batches": 1, "duration": 900})
    (table,) = scenario["controllers"]
    table["law"] = law
    first = simulate(scenario, out=tmp_path / "run")
    (path,) = (tmp_path / "run" / "memory").glob("*.json")
    stored = json.loads(path.read_text())
    assert stored["law"] == "inmpc"
    path.write_text(json.dumps(stored | {"law": label}))
    table["memory"] = path
    assert list(simulate(scenario)["valve_opening"]) != list(first["valve_opening"])


def test_a_law_that_learns_nothing_takes_no_memory():
    with pytest.raises(ScenarioError, match="the law pid learns nothing"):
        simulate("rd-column-pi", overrides={"controllers.reboiler.memory": STORED})
