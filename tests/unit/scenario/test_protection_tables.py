"""Wrong tables of computed values, guards, alarms and steps are refused with their keys."""

import pytest

from plantloop import ScenarioError, simulate
from plantloop.scenario.loading import load_scenario

from support.protection import bath

RUNAWAY = {"measurement": "temperature", "actuator": "heater", "within": 60, "change": 2}
WAIT = {"name": "wait", "duration": 5}


def trips(*tables):
    return {"safety": {"trips": list(tables)}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            trips({"when": "temprature > 90"}),
            "safety.trips.0.when: at position 1: there is no value 'temprature'; did you mean",
        ),
        (
            trips({"when": "temperature_residual > 9"}),
            "reads temperature_residual, which needs plant.twin = true",
        ),
        (
            {"interlocks": [{"when": "time > 1"}]},
            "interlocks: unknown key; did you mean 'safety.interlocks'?",
        ),
        ({"safety": {"alarms": []}}, "safety.alarms: unknown key; did you mean 'alarms'?"),
        (trips({"when": "90 < temperature < 20"}), "can never hold"),
        (trips({"when": "temperature < 20 and time > 5 and temperature > 90"}), "can never hold"),
        (
            {
                "safety": {
                    "interlocks": [
                        {"when": "heater > 0 and coolant_flow < 1", "actuators": ["heater"]}
                    ]
                }
            },
            "would release itself",
        ),
        (trips({"when": "time > 1", "above": 3}), "safety.trips.0: has a condition"),
        (trips({"above": 3}), "safety.trips.0: needs a measurement"),
        (trips({"when": "time > 1", "delay": -1}), "safety.trips.0.delay: must be at least 0"),
        (trips({"when": True}), "safety.trips.0.when: must be text in quotes"),
        (trips(*[{"when": "time < 0"}] * 1001), "safety.trips.1000.when: a scenario has at most"),
        (
            trips(*({"when": f"mean(time, 1e6 - {n}) < 0"} for n in range(6))),
            "safety.trips.5.when: with this one, the windows hold",
        ),
        ({"safety": {"runaway": [RUNAWAY | {"change": 0}]}}, "needs a change other than 0"),
        (
            {"safety": {"runaway": [RUNAWAY | {"above": 600}]}},
            "safety.runaway.0.above: 600 is outside",
        ),
        (
            {"safety": {"runaway": [RUNAWAY | {"actuator": "temperature"}]}},
            "safety.runaway.0.actuator: there is no actuator",
        ),
        (
            {"safety": {"interlocks": [{"when": "time > 1", "actuators": ["heatr"]}]}},
            "did you mean 'heater'?",
        ),
        ({"safety": {"interlocks": [{"when": "time > 1", "actuators": []}]}}, "holds nothing"),
        (
            {"computed": {"heater": {"expression": "1"}}},
            "computed.heater: is the name of another",
        ),
        ({"computed": {"a b": {"expression": "1"}}}, "computed.a b: 'a b' is not a valid tag"),
        (
            {"computed": {"temperature_setpoint": {"expression": "1"}}},
            "computed.temperature_setpoint: is the name of",
        ),
        (
            {"computed": {"a": {"expression": "b"}, "b": {"expression": "mean(a, 5)"}}},
            "computed.a.expression: is computed from itself: a -> b -> a",
        ),
        (
            {
                "computed": {"a": {"expression": "1"}},
                "events": [{"at": 1, "fault": {"measurement": "a", "kind": "stuck"}}],
            },
            "is computed",
        ),
        ({"alarms": [{"name": "Hot", "when": "time > 1"}] * 2}, "alarms.Hot: two have this name"),
        ({"alarms": [{"name": "Hot", "when": "time >"}]}, "alarms.Hot.when: at position 7"),
        ({"alarms": [{"name": "\x1b[2J", "when": "time > 1"}]}, "printable characters"),
        ({"alarms": [{"name": "a.Active", "when": "time > 1"}]}, "one of an alarm's nodes"),
        ({"events": [{"setpoints": {"temperature": 5}}]}, "events.0: needs either a time"),
        (
            {"events": [{"at": 1, "when": "time > 1", "setpoints": {"temperature": 5}}]},
            "needs either",
        ),
        (
            {"sequence": [{"name": "wait"}]},
            "sequence.wait: needs either a condition, until, or a duration",
        ),
        ({"sequence": [WAIT, WAIT]}, "sequence.wait: two have this name"),
        ({"sequence": [WAIT | {"timeout": 5}]}, "would always trip"),
        (
            {"sequence": [WAIT | {"manual": ["heet"]}]},
            "sequence.wait.manual: there is no controller 'heet'",
        ),
        (
            {"sequence": [WAIT | {"actuators": {"heater": 0}}]},
            "controller 'heat' writes it; put it in manual first",
        ),
        ({"sequence": [WAIT | {"setpoints": {"temperature": 151}}]}, "151 is outside the range"),
        (
            {"sequence": [{"name": "wait", "until": "time < 0"}], "duration": None},
            "unless each step with until has a timeout",
        ),
    ],
    ids=lambda each: each[-30:] if isinstance(each, str) else "",
)
def test_a_wrong_table_is_refused(tables, message):
    with pytest.raises(ScenarioError) as refusal:
        simulate(bath(**tables))
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("key", "tables", "user"),
    [
        ("safety.trips", [{"when": "twice > 1"}], "a trip"),
        ("safety.trips", [{"when": "top_temperature_residual > 1"}], "a trip"),
        (
            "safety.interlocks",
            [{"when": "span(twice, 60) > 1", "actuators": ["feed_flow"]}],
            "an interlock",
        ),
        ("alarms", [{"name": "Hot", "when": "top_temperature > 1"}], "alarm 'Hot'"),
        ("sequence", [{"name": "boil", "until": "twice > 1"}], "step 'boil'"),
    ],
)
def test_a_condition_on_hardware_reads_only_what_is_wired(key, tables, user):
    changes = [
        ("computed.twice.expression", "2 * top_temperature"),
        ("rig.modules.0.channels.top_temperature", None),
    ]
    load_scenario("rd-column-rig", changes)
    with pytest.raises(ScenarioError, match=f"top_temperature is not wired, but {user} uses it"):
        load_scenario("rd-column-rig", [*changes, (key, tables)])
