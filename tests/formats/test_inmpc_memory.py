"""INMPC's memory: export, import, the stored format, and what is refused."""

import json
import math

import numpy as np
import pytest

from plantloop.experiments.studies.papers._cueli_2005_cases import MISMATCH, MPC1, case

from support.paths import FORMAT_SAMPLES
from support.semibatch import USER_CODE, ReactorBench

STORED = FORMAT_SAMPLES / "inmpc-memory-1.json"
TIGHT = {"batch_limits": [5, 0.2], "move_limits": [3, 0.1]}


@pytest.fixture
def memory():
    """Three batches with warm water, in format 1."""
    return json.loads(STORED.read_text(encoding="utf-8"))


@pytest.mark.parametrize("law", [{}, {"preset": "long"}, TIGHT], ids=str)
def test_a_restored_law_makes_the_same_moves(law):
    original, restored = ReactorBench(case(law=law)).train(2), ReactorBench(case(law=law))
    restored.law.import_memory(json.loads(json.dumps(original.law.export_memory())))
    for _ in range(2):
        assert restored.law.export_memory() == original.law.export_memory()
        original.run()
        restored.run()
        np.testing.assert_array_equal(restored.moves, original.moves)


@pytest.mark.parametrize(
    "law",
    [
        {},
        {"preset": "long", "output_weights": [2, 60], "limits": [[0, 80], [0, 5]]},
        {"model": f"{USER_CODE}:FragileReactor"},  # the same equations from another file
    ],
    ids=str,
)
def test_a_stored_memory_opens_also_after_retuning(memory, law):
    bench = ReactorBench(case(law=law))
    bench.law.import_memory(memory)
    assert bench.run()[0] < 0.05  # 0.4 K without it


def test_linear_mpc_has_no_memory():
    assert ReactorBench(case(law=MPC1)).train(1).law.export_memory() is None


def refusal(scenario, memory):
    """Return why a memory is refused, having checked that the law is as it was."""
    law = ReactorBench(scenario).law
    before = law.export_memory()
    with pytest.raises(ValueError, match=r"^[^\n]{10,200}$") as caught:
        law.import_memory(memory)
    assert law.export_memory() == before
    return str(caught.value)


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (["format"], 2, "format 2"),
        (["format"], "1", "format '1'"),
        (["inputs"], None, "inputs"),
        (["inputs"], [], "0 rows of inputs"),
        (["inputs", 7], [30.0], "each row of inputs needs 2 numbers"),
        (["inputs", 7, 0], "30", "inputs.7.0"),
        (["inputs", 7, 0], True, "inputs.7.0"),
        (["inputs", 7, 0], 10**400, "inputs.7.0"),
        (["inputs", 7, 0], 101.0, "valve_opening outside its range"),
        (["inputs", 7, 1], 5.0, "or is damaged"),
        (["residuals", 3, 1], math.nan, "residuals.3.1"),
        (["residuals", 3, 0], 1.7e308, "or is damaged"),
        (["residuals", 3, 0], 1.0, "or is damaged"),
        (["means"], [315.0], "means"),
        (["comment"], "", "comment"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_damaged_memory_is_refused(memory, path, value, words):
    holder = memory
    for step in path[:-1]:
        holder = holder[step]
    holder[path[-1]] = value
    assert words in refusal(case(), memory)


@pytest.mark.parametrize("memory", [{}, [], None, "text"])
def test_something_else_is_refused(memory):
    assert "damaged" in refusal(case(), memory)


@pytest.mark.parametrize(
    ("options", "clock", "words"),
    [
        ({"law": {"parameters": MISMATCH}}, {}, "another model or other parameters"),
        ({"law": {"parameters": {"mass": 29.7}}}, {}, "another model or other parameters"),
        ({"law": {"actuators": ["feed_rate", "valve_opening"], "limits": None}}, {}, "actuators"),
        ({"law": {"measurements": ["concentration", "temperature"]}}, {}, "measurements"),
        ({"law": {"parameters": {"temperature_delay": 45}}}, {}, "delays = [2, 0], not [3, 0]"),
        ({}, {"sample_time": 30}, "sample_time = 15.0, not 30"),
        ({}, {"duration": 600}, "60 rows of inputs, but this batch needs 40"),
        (
            {"law": {"model": f"{USER_CODE}:FragileReactor", "parameters": {"hottest": 316}}},
            {},
            "the model diverges under its inputs",
        ),
    ],
)
def test_a_memory_from_other_settings_is_refused(memory, options, clock, words):
    scenario = case(**options)
    scenario["clock"].update(clock)
    assert words in refusal(scenario, memory)
