"""FMUs built by PythonFMU and PythonFMU3 as the plant."""

import gc
import math
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from plantloop import RunError, ScenarioError, simulate
from plantloop.models.fmu import description
from plantloop.scenario.fmus import tag_for
from plantloop.scenario.loading import load_scenario

from support import fmus
from support.commands import assert_same_samples, read_samples, write_scenario
from support.in_process_cli import command
from support.outside_rig import outside_rig

PID = {"name": "c", "law": "pid", "measurement": "level", "actuator": "pump_flow", "gain": 1}
RIG = {
    "port": "virtual",
    "baudrate": 115200,
    "modules": [
        {
            "profile": "modbus",
            "address": 1,
            "channels": {
                tag: {"register": 0, "table": table, "type": "uint16"}
                | {"signal": [0, 10000], "value": [0, high]}
                for tag, table, high in (("level", "input", 10), ("pump_flow", "holding", 5))
            },
        }
    ],
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return {version: fmus.build(version, tmp_path_factory.mktemp("fmu")) for version in (2, 3)}


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def fmu(built, request):
    return built[request.param]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The folder into which FMUs are unpacked, here and in child processes."""
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("TMPDIR", str(scratch))
    return scratch


def tank(fmu, **tables):
    return {"plant": {"model": fmu}, "clock": {"duration": 20}} | tables


def controlled(fmu, **tables):
    loop = {"setpoints": {"level": 3}, "controllers": [PID | {"integral_time": 10}]}
    return tank(fmu, **loop | tables)


def refusal(scenario, overrides=None):
    with pytest.raises(ScenarioError) as raised:
        simulate(scenario, overrides=overrides)
    return str(raised.value)


def test_the_signals_come_from_the_description(fmu):
    plan = load_scenario(tank(fmu)).plan
    assert plan.sample_time == 2
    assert {s.tag: (s.kind, s.unit, s.range) for s in plan.signals} == {
        "pump_flow": ("actuator", "L/s", (0, 5)),
        "leak": ("actuator", "", (-math.inf, math.inf)),
        "valve": ("actuator", "", (0, 1)),
        "pumps": ("actuator", "", (-(2**31), 2**31 - 1)),
        "level": ("measurement", "m", (0, 10)),
        "clock_1": ("measurement", "", (-math.inf, math.inf)),
    }
    assert (plan.writable["pump_flow"].initial, plan.writable["pump_flow"].safe) == (1, 1)


def test_each_batch_follows_the_exact_solution_from_its_start(fmu):
    parameters = {"plant.parameters.tank.lag": 5, "plant.parameters.start_level": 8}
    result = simulate(tank(fmu), overrides=parameters | {"clock.batches": 2})
    np.testing.assert_allclose(result["level"], 2 + 6 * np.exp(-result["time"] / 5))
    np.testing.assert_array_equal(result["clock_1"], result["time"])


def test_variables_can_be_renamed_added_and_made_disturbances(fmu):
    variables = {
        "q": {"name": "pump.flow", "initial": 2},
        "inflow": {},
        "leak": {"kind": "disturbance"},
        "gain": {"kind": "disturbance"},
    }
    events = [
        {"at": 2, "disturbances": {"leak": 0.5}},
        {"at": 4, "actuators": {"pumps": 2.6}},
        {"at": 6, "actuators": {"valve": 0.4}},
        {"at": 8, "disturbances": {"gain": -4}},
    ]
    overrides = {"plant.variables": variables, "clock.duration": 200}
    result = simulate(tank(fmu, events=events), overrides=overrides)
    assert list(result["inflow"][1:5]) == [2, 1.5, 5.5, -0.5]
    assert result["level"][-1] == pytest.approx(2)


def test_a_trip_applies_the_stated_safe_value(fmu):
    scenario = controlled(fmu, safety={"trips": [{"measurement": "level", "above": 2}]})
    result = simulate(scenario, overrides={"plant.variables.pump_flow.safe": 0})
    assert (result.status, result["pump_flow"][-1]) == ("tripped", 0)
    assert result["level"][-1] < 1


def test_hardware_needs_safe_values_to_be_stated(built):
    scenario = controlled(built[2], rig=RIG | {"port": "no-such-port"})
    with pytest.raises(ScenarioError, match=r"plant\.variables\.pump_flow\.safe: is needed"):
        load_scenario(scenario)
    stated = {tag: {"safe": 0} for tag in ("pump_flow", "leak", "valve", "pumps")}
    assert load_scenario(scenario, [("plant.variables", stated)]).hardware.is_real


@pytest.mark.parametrize("failure", ["status", "raise"])
def test_a_failing_step_fails_the_run_and_keeps_the_samples(fmu, failure):
    overrides = {"plant.parameters": {"fails_at": 6, "failure": failure}}
    with pytest.raises(RunError, match=r"sample 4 .* my tank\.fmu could not take") as raised:
        simulate(tank(fmu), overrides=overrides)
    assert list(raised.value.result["time"]) == [0, 2, 4, 6]
    assert ("the tank has burst" in str(raised.value)) == (failure == "raise")


def test_a_failing_start_is_refused_with_the_fmus_words(fmu, scratch):
    message = refusal(tank(fmu), {"plant.parameters.failure": "start"})
    assert message.startswith("plant.model: my tank.fmu cannot be started")
    assert "no licence" in message
    assert not list(scratch.iterdir())


def test_only_a_run_unpacks_it_and_nothing_is_left(built, scratch):
    scenario = load_scenario(controlled(built[2]))
    scenario.build_laws()
    assert not list(scratch.iterdir())
    scenario.plant.reset(1)
    (folder,) = scratch.iterdir()
    orphan = folder.with_name(folder.name.replace(f"-{os.getpid()}-", f"-{2**22 + 1}-"))
    orphan.mkdir()
    simulate(tank(built[3]))
    assert list(scratch.iterdir()) == [folder]
    del scenario
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("plant.parameters.tank.lg", 3, "did you mean 'tank.lag'?"),
        ("plant.parameters.tank.lag", 0.5, "must be at least 1"),
        ("plant.parameters.gain", "2", "must be a number"),
        ("plant.parameters.failure", 2, "must be text"),
        ("plant.parameters.leak", 1, "set plant.variables.leak.initial"),
        ("plant.variables.levl", {}, "did you mean 'level'?"),
        ("plant.variables.leak.sfe", 1, "did you mean 'safe'?"),
        ("plant.variables.level.kind", "actuator", "only an input or a tunable parameter"),
        ("plant.variables.level.safe", 1, "is only for an actuator"),
        ("plant.variables.pump_flow.range", [0, 9], "within the FMU's own, 0 to 5"),
        ("plant.variables.pump_flow", {"safe": 6}, "needs a safe value within 0 to 5 L/s"),
        ("plant.variables", {"Level": {"name": "leak"}}, "'level' would get the tag 'level'"),
        ("plant.model", "absent.fmu", "cannot read"),
    ],
)
def test_a_wrong_key_is_refused(built, key, value, words):
    message = refusal(tank(built[2]), {key: value})
    assert message.startswith(f"{key}: ")
    assert words in message


@pytest.mark.parametrize(
    ("name", "tag"),
    [("der(a.b[1, 2])", "der_a_b_1_2"), ("'größe'", "gro_e"), ("1st", "v_1st"), ("_x", "x")],
)
def test_any_name_gives_a_tag(name, tag):
    assert tag_for(name) == tag


def without(part):
    return lambda name, data: None if part in name else (name, data)


@pytest.mark.skipif(sys.platform != "linux", reason="takes away the binary for Linux")
@pytest.mark.parametrize(
    ("files", "words"),
    [
        (without("linux"), "has no binary for this platform"),
        (without("binaries"), "nor for any other"),
        (without("modelDescription"), "is not an FMU"),
        (lambda name, data: (name, data[:99] if name.endswith(".so") else data), "be loaded"),
        (lambda name, data: (name, data[:999] if name.endswith(".xml") else data), "be read"),
        (lambda name, data: (name, data.replace(b"<CoSimulation", b"<ModelExchange")), "solver"),
    ],
)
def test_an_fmu_that_cannot_run_here_gets_one_message(fmu, tmp_path, scratch, files, words):
    copy, here = fmus.altered(fmu, tmp_path / "copy.fmu", files=files), Path.cwd()
    scenario = write_scenario(tmp_path / "s.toml", tank(copy.name))
    status, output = command("run", scenario, "--out", tmp_path / "run")
    assert (status, output.count("\n"), words in output) == (2, 1, True), output
    assert not (tmp_path / "run").exists()
    assert (Path.cwd(), list(scratch.iterdir())) == (here, [])


def test_an_fmu_that_is_built_anew_runs_its_new_code(built, tmp_path):
    def doubled(name, data):
        return name, data.replace(b'settled = v["gain"]', b'settled = 2 * v["gain"]')

    path, first = list(sys.path), simulate(tank(built[2]))
    second = simulate(tank(fmus.altered(built[2], tmp_path / "new.fmu", files=doubled)))
    np.testing.assert_allclose(second["level"], 2 * first["level"])
    assert sys.path == path


def test_a_cut_off_or_huge_file_is_refused(built, tmp_path, monkeypatch):
    (cut := tmp_path / "cut.fmu").write_bytes(built[2].read_bytes()[:5000])
    assert "is damaged, or not an FMU" in refusal(tank(cut))
    monkeypatch.setattr(description, "MAX_UNPACKED_BYTES", 1000)
    assert "the limit is 1,000" in refusal(tank(built[2]))


def test_a_missing_extra_is_named(built, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    assert 'pip install ".[fmu]"' in refusal(tank(built[2]))


@pytest.mark.study
def test_a_server_gives_the_same_numbers(fmu, tmp_path, scratch, plantloop):
    clock = {"mode": "lockstep", "duration": 20, "batches": 2}
    scenario = write_scenario(tmp_path / "s.toml", controlled(str(fmu), clock=clock))
    plantloop("run", scenario, "--out", "run").succeed()
    assert not list(scratch.glob("plantloop-fmu-*"))
    assert_same_samples(read_samples(tmp_path / "run"), simulate(tmp_path / "run/scenario.toml"))


@pytest.mark.study
def test_the_virtual_rig_emulates_it(built, tmp_path, plantloop):
    scenario = controlled(str(built[3]), rig=RIG, clock={"speed": 4, "duration": 40})
    scenario["plant"] |= {"source": "rig", "variables": {"pump_flow": {"safe": 0}}}
    plantloop("run", write_scenario(tmp_path / "s.toml", scenario), "--out", "run").succeed()
    assert read_samples(tmp_path / "run")["level"][-1] == pytest.approx(3, abs=0.2)


@pytest.mark.study
def test_as_a_twin_it_aborts_alone(built, tmp_path, plantloop):
    device = {"plant": {"model": str(built[2])}, "rig": dict(RIG), "clock": {"sample_time": 0.5}}
    scenario = controlled(str(built[2]), clock={"sample_time": 0.5, "duration": 5})
    safe = {tag: {"safe": 0} for tag in ("pump_flow", "leak", "valve", "pumps")}
    scenario["plant"] |= {"source": "rig", "twin": True, "variables": safe}
    scenario["plant"]["parameters"] = {"fails_at": 2, "failure": "abort"}
    scenario["safety"] = {"watchdog_samples": 8}
    with outside_rig(device):
        scenario["rig"] = device["rig"]
        run = plantloop("run", write_scenario(tmp_path / "s.toml", scenario), "--out", "run")
        run.succeed()
    assert "the model failed: its process ended with" in run.stderr
    predicted = read_samples(tmp_path / "run")["level_predicted"]
    assert predicted[4] > 0
    assert np.isnan(predicted[5:]).all()
