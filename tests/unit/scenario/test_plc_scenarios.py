"""PLC scenarios that are refused before any connection is made."""

import pytest

import plantloop
from plantloop.core.errors import ScenarioError
from plantloop.scenario.loading import load_scenario

from support.scenarios import shipped

TAGS = ("reaction_temperature", "reboiler_temperature", "feed_flow", "reboiler_duty")
OPCUA = {"endpoint": "opc.tcp://127.0.0.1:4841", "nodes": {tag: f"ns=2;s={tag}" for tag in TAGS}}
DUTY = "opcua.nodes.reboiler_duty"


def load(*overrides, name="rd-column-pi"):
    base = [("plant.source", "opcua"), ("clock.speed", 1)]
    return load_scenario(shipped(name, opcua=OPCUA), [*base, *overrides])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("clock.mode", "lockstep", 'clock.mode: hardware needs "realtime"'),
        ("clock.speed", 2, "clock.speed: real hardware needs speed 1"),
        ("opcua.endpoint", "192.0.2.1", "opcua.endpoint: must look like"),
        ("opcua.endpoint", "opc.tcp://127.0.0.1:0", "opcua.endpoint: needs the server's port"),
        ("opcua.nodes", {}, "opcua.nodes: is empty"),
        ("opcua.nodes", {"feed_flow": "i=1"}, "opcua.nodes: .* is not wired, but"),
        ("opcua.nodes.reboiler_dutty", "i=1", "did you mean 'reboiler_duty'"),
        ("opcua.nodes.feed_temperature", "i=1", "is not a measurement or actuator"),
        (DUTY, "TT102", f"{DUTY}: must be a NodeId such as"),
        (DUTY, 7, f"{DUTY}: must be a NodeId in quotes"),
        (DUTY, "ns=2;s=feed_flow", f"{DUTY}: is the same node as opcua.nodes.feed_flow"),
        ("opcua.heartbeat", "ns=2;s=reboiler_temperature", "same node as opcua.heartbeat"),
        (DUTY, {"id": "i=1", "signl": [0, 1]}, "did you mean 'signal'"),
        (DUTY, {"id": "i=1", "value": [0, 1]}, f"{DUTY}.value: needs signal"),
        (DUTY, {"id": "i=1", "signal": [0, float("inf")]}, "two finite numbers"),
        (DUTY, {"id": "i=1", "signal": [0, 9], "value": [5, 500]}, "cannot produce the safe"),
        (DUTY, {"id": "i=1", "plausible": [0, 1]}, "does not apply to an actuator"),
        ("opcua.user", "lab", "user needs opcua.security"),
        ("opcua.password", "hunter22", "^opcua.password: unknown key; .*'password_file'.$"),
        ("opcua.endpoint", "opc.tcp://lab:hunter22@127.0.0.1", "user name or password$"),
    ],
)
def test_a_wrong_table_is_refused(key, value, message):
    with pytest.raises(ScenarioError, match=message):
        load((key, value))


def test_the_source_needs_its_table_and_a_server():
    with pytest.raises(ScenarioError, match='opcua: is needed for source = "opcua"'):
        load_scenario("rd-column-rig", [("plant.source", "opcua")])
    with pytest.raises(ScenarioError, match="in-process"):
        plantloop.simulate(load().resolved)


def test_on_the_model_a_hardware_problem_only_prevents_a_swap():
    hardware = load(("plant.source", "model"), ("clock.speed", 5)).hardware
    assert hardware.source == "opcua"
    assert "speed 1" in hardware.problem


@pytest.mark.parametrize(("source", "used"), [("model", "rig"), ("rig", "rig"), ("opcua", "opcua")])
def test_with_both_tables_the_rig_is_the_hardware_unless_the_source_says_otherwise(source, used):
    scenario = load(("plant.source", source), name="rd-column-rig")
    assert scenario.hardware.source == used
    assert (scenario.hardware.opcua is not None) == (used == "opcua")
    assert load_scenario(scenario.resolved).resolved == scenario.resolved
    assert {"rig", "opcua"} <= set(scenario.resolved)
    with pytest.raises(ScenarioError, match=DUTY):
        load(("plant.source", source), (DUTY, "x"), name="rd-column-rig")


def test_a_fault_of_the_virtual_rig_is_refused_where_it_would_do_nothing():
    with pytest.raises(ScenarioError, match=r"events\.0\.fault\.rig: needs the virtual rig"):
        load(("events", [{"at": 0, "fault": {"rig": "unplug"}}]), name="rd-column-rig")
