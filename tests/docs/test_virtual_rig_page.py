"""docs/virtual-rig.md lists every fault and variant, and its examples work."""

import re
import tomllib

from plantloop.hil.virtual_rig.faults import KINDS
from plantloop.hil.virtual_rig.options import EmulationOptions
from plantloop.scenario.loading import load_scenario

from support.emulator import EmulatorBench
from support.paths import ROOT

PAGE = (ROOT / "docs" / "virtual-rig.md").read_text(encoding="utf-8")


def examples(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_every_fault_and_variant_has_a_row():
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", PAGE, re.MULTILINE))
    assert {*KINDS, *EmulationOptions.model_fields} <= set(re.findall(r"`(.*?)`", first_cells))


def test_the_examples_work():
    scenario, variant = map(tomllib.loads, examples("toml"))
    modules = scenario["rig"]["modules"][0], variant["rig"]["modules"][0]
    stand = EmulatorBench(*modules, plant=load_scenario(scenario).plant)
    assert round(stand.bench.status()["actuators"]["reboiler_duty"]) == 200
    (lines,) = examples("text")
    for line in lines.splitlines():
        stand.stage(line)
    assert len(stand.bench.status()["faults"]) == 4
