"""Scenarios that several tests share, as dictionaries."""

import copy
import tomllib
from pathlib import Path

from plantloop.configs import shipped_scenarios

USER_CODE = Path(__file__).with_name("user_code.py")


def shipped(name="rd-column-pi", **tables):
    """Return a shipped scenario with some of its tables replaced."""
    text = shipped_scenarios()[name].read_text(encoding="utf-8")
    return tomllib.loads(text) | copy.deepcopy(tables)


def misbehaving(how, **tables):
    """Return the column with a law on its heater that goes wrong at sample 5."""
    law = {"name": "heater", "law": f"{USER_CODE}:Misbehaving", "how": how}
    return shipped(controllers=[law], events=[], **tables)


def cascade(**clock):
    """Return a tank whose slave, listed first, follows the set point that its master writes."""
    pid = {"law": "pid", "gain": 2, "integral_time": 8}
    slave = {"name": "slave", "measurement": "jacket", "actuator": "heater", "setpoint": "target"}
    master = {"name": "master", "measurement": "content", "actuator": "target"}
    return {
        "plant": {"model": f"{USER_CODE}:Tank", "seed": 3},
        "clock": {"duration": 20, "batches": 2, **clock},
        "setpoints": {
            "content": [[0, 20], [10, 30]],
            "target": {"unit": "K", "range": [0, 90], "initial": 20},
        },
        "controllers": [pid | slave, pid | master],
    }


def learner(batches=3, events=(), **law):
    return {
        "plant": {"model": f"{USER_CODE}:Tank"},
        "clock": {"mode": "lockstep", "duration": 4, "batches": batches, "lockstep_timeout": 60},
        "controllers": [{"name": "pupil", "law": f"{USER_CODE}:Learner", **law}],
        "events": list(events),
    }
