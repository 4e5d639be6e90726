"""The stored memories of ``ilc`` and ``fixed_increment`` open."""

import json

import pytest

from plantloop.core.setpoint_profile import SetpointProfile
from plantloop.experiments.studies.papers import _gupta_2022_cases as cases
from plantloop.scenario.loading import load_scenario

from support.paths import FORMAT_SAMPLES


@pytest.mark.parametrize("name", ["ilc", "fixed_increment"])
def test_a_stored_memory_still_opens(name):
    path = FORMAT_SAMPLES / f"{name}-memory-1.json"
    memory = json.loads(path.read_text(encoding="utf-8"))
    shipped = {"ilc": cases.two_tiers, "fixed_increment": cases.heuristic}[name]({})
    law = load_scenario(shipped).build_laws()["learning"]
    law.import_memory(memory)
    published = SetpointProfile(law.prepare(1)["reactor_temperature"])
    assert [published.at(edge) for edge in memory["edges"][:-1]] == memory["profile"]
    assert law.export_memory() == memory
