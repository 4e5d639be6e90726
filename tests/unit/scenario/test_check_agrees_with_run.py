"""The processes of a run accept what ``check`` accepts, and see the same settings."""

import pytest

from plantloop import InputError
from plantloop.cli.info import check
from plantloop.configs import shipped_scenarios
from plantloop.protocol.exchange import AttachResponse, decode_response, encode_response
from plantloop.record.folder import RunFolder
from plantloop.runtime.preflight import check_start
from plantloop.scenario.loading import load_scenario

from support.commands import write_scenario

CODE = """
import datetime
from pathlib import Path
from typing import Annotated
import numpy as np
from pydantic import AfterValidator, Field, computed_field
from plantloop import Law, Plant, Settings, Signal, Wiring
from plantloop.core.settings import scenario_folder

Minutes = Annotated[float, AfterValidator(lambda minutes: 60 * minutes)]
Beside = Annotated[str, AfterValidator(lambda name, info: str(scenario_folder(info) / name))]

class Own(Settings):
    plain: float = 4
    file: Beside
    {field}

class Bath(Plant):
    Parameters = Own
    signals = (Signal("t", "measurement", {signal}), Signal("u", "actuator", initial=0, safe=0))
    sample_time = 1
    noisy = 1
    def reset(self, batch): pass
    def apply(self, inputs): pass
    def measure(self): return dict(t=1)
    def advance(self, seconds): pass

class Heat(Law):
    Settings = Own
    wiring = Wiring(measurements=["t"], writes=["u"])
    def prepare(self, batch): return {prepared}
    def step(self, sample): return dict(u=0)
"""


@pytest.fixture
def scenario_with(tmp_path):
    def write(field="x: float", signal="", prepared="None", **tables):
        (tmp_path / "own.py").write_text(CODE.format(field=field, signal=signal, prepared=prepared))
        given = {"x": 2, "file": "data.csv"}
        plant = {"model": "own.py:Bath", "parameters": given} | tables.pop("plant", {})
        law = {"name": "heat", "law": "own.py:Heat", **given}
        document = {"plant": plant, "controllers": [law], **tables}
        return str(write_scenario(tmp_path / "case.toml", document))

    return write


@pytest.mark.parametrize(
    ("field", "expected"),
    [
        ("x: Minutes", 120),
        ("x: float = Field(5, exclude=True)", 2),
        ("x: float; y: float = Field(0, gt=0)", 2),
        ("x: float; y: list[float | None] = [None]", 2),
        ("x: float; y: datetime.timedelta = datetime.timedelta(1)", 2),
        ("x: float; y = computed_field(property(lambda self: 1), return_type=int)", 2),
    ],
)
def test_a_runs_processes_get_the_settings_that_were_checked(
    scenario_with, tmp_path, field, expected
):
    checked = load_scenario(scenario_with(field))
    stored = load_scenario(RunFolder.create(tmp_path / "run", checked).scenario)
    for settings in (stored.controllers["heat"].settings, stored.plant.parameters):
        assert (settings.x, settings.file) == (expected, str(tmp_path / "data.csv"))
    assert checked.resolved["controllers"][0]["plain"] == 4


@pytest.mark.parametrize(
    "signal", ["range=np.array([0, 9])", "noise=np.float32(0.5)", "unit=None", "noise=None"]
)
def test_a_signal_in_other_types_reaches_its_controller(scenario_with, signal):
    plan = load_scenario(scenario_with(signal=signal)).plan
    message = encode_response(
        AttachResponse(plan.context(plan.controllers[0]), "server", False, "")
    )
    received = decode_response(message).context.measurements["t"]
    assert repr(received) == repr(plan.measurements["t"])


PLC = {
    "plant": {"source": "opcua"},
    "opcua": {
        "endpoint": "opc.tcp://127.0.0.1:4841",
        "nodes": {"t": "ns=2;s=t", "u": "ns=2;s=u"},
        "security": "keys",
    },
}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signal": "range=(0, 1, 2)"}, "a range of two numbers"),
        ({"signal": "delay=1e30"}, "the limit of 1,000,000,000 samples"),
        ({"prepared": "1 / 0"}, "heat: cannot prepare the first batch: ZeroDivisionError"),
        ({"server": {"security": "keys"}}, "keys"),
        (PLC, "keys"),
        (PLC | {"opcua": PLC["opcua"] | {"user": "a", "password_file": "no"}}, "password_file"),
        ({"field": "x: float; y: str = 'y' * 600_000"}, "with its defaults, the scenario is over"),
    ],
)
def test_check_refuses_what_a_run_would(scenario_with, changes, words):
    with pytest.raises(InputError, match=words):
        check(scenario_with(**changes))


def test_check_names_what_it_has_not_tried(scenario_with, capsys):
    check(scenario_with(server={"endpoint": "opc.tcp://127.0.0.1:4841"}))
    said = capsys.readouterr().out
    assert "--in-process would be refused: clock.duration" in said
    assert "own methods; whether this computer can listen at opc.tcp://127.0.0.1:4841" in said
    check("rd-column-rig")
    assert "whether the virtual rig answers" in capsys.readouterr().out
    check("rd-column-pi")
    assert capsys.readouterr().out.splitlines()[-1].startswith("events:")


def test_every_shipped_scenario_can_start():
    for name in shipped_scenarios():
        scenario = load_scenario(name)
        if scenario.plan.source != "opcua":
            assert check_start(scenario) is None
