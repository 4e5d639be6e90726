"""A stirred bath with a probe that can fall out, for tests of conditions, guards and sequences."""

import math

from plantloop import Plant, Signal, simulate


class StirredBath(Plant):
    """60 K above the room at full power, with a lag of 100 s. The probe cools in 10 s when out."""

    signals = (
        Signal("temperature", "measurement", "degC", (0, 150)),
        Signal("coolant_flow", "measurement", "l/min", (0, 5)),
        Signal("heater", "actuator", "W", (0, 500), initial=0, safe=0),
        Signal("stirrer", "actuator", "rpm", (0, 900), initial=300, safe=0),
        Signal("supply", "disturbance", "l/min", (0, 5), initial=1),
        Signal("probe_out", "disturbance", "", (0, 1), initial=0),
    )
    sample_time = 1.0

    def reset(self, batch):
        self.water = self.probe = 20.0

    def apply(self, inputs):
        self.inputs = dict(inputs)

    def measure(self):
        return {"temperature": self.probe, "coolant_flow": self.inputs["supply"]}

    def advance(self, seconds):
        steady = 20 + 60 * self.inputs["heater"] / 500
        self.water = steady + (self.water - steady) * math.exp(-seconds / 100)
        in_air = 20 + (self.probe - 20) * math.exp(-seconds / 10)
        self.probe = in_air if self.inputs["probe_out"] else self.water


PI = {
    "name": "heat",
    "law": "pid",
    "measurement": "temperature",
    "actuator": "heater",
    "gain": 40,
    "integral_time": 100,
}


def bath(duration=600, controllers=(PI,), clock=None, **tables):
    return {
        "plant": {"model": f"{__file__}:StirredBath"},
        "clock": ({"duration": duration} if duration else {}) | (clock or {}),
        "setpoints": {"temperature": 50},
        "controllers": list(controllers),
        **tables,
    }


def run_bath(*arguments, **tables):
    return simulate(bath(*arguments, **tables))


def events_of(result, *kinds):
    return [event for event in result.events if event.kind in kinds]


def times_of(result, *kinds):
    return [event.time for event in events_of(result, *kinds)]


def supply(*changes):
    """Return events from pairs of a time and a coolant flow."""
    return [{"at": at, "disturbances": {"supply": flow}} for at, flow in changes]


def dropout(at, duration, tag="temperature"):
    return {"at": at, "fault": {"measurement": tag, "kind": "dropout", "duration": duration}}


def everything():
    """Return a noisy run in which every kind of condition acts, and the last step trips."""
    smooth = PI | {"measurement": "smooth", "setpoint": "temperature"}
    return bath(
        120,
        [smooth],
        plant={**bath()["plant"], "sensors": {"temperature": {"noise": 0.05}}, "seed": 3},
        computed={
            "smooth": {"expression": "temperature", "filter": 3},
            "slope": {"expression": "rate(smooth, 8) + mean(heater, 5) / 1000", "unit": "K/s"},
            "spread": {"expression": "span(temperature_setpoint, 6)"},
        },
        safety={
            "interlocks": [
                {"when": "coolant_flow < 0.5", "actuators": ["heater", "stirrer"], "delay": 3}
            ],
            "runaway": [{"measurement": "smooth", "actuator": "heater", "within": 12, "change": 1}],
        },
        alarms=[{"name": "pH < 6.5", "when": "temperature > 24", "delay": 6}],
        events=[
            *supply((20, 0), (30, 1)),
            {"at": 25, "actuators": {"stirrer": 650}},
            {"when": "slope > 0.6", "setpoints": {"temperature": 40}},
        ],
        sequence=[
            {"name": "purge", "manual": ["heat"], "actuators": {"stirrer": 800}, "duration": 5},
            {"name": "heat", "automatic": ["heat"], "until": "mean(temperature, 4) > 29"},
            {"name": "hold", "manual": ["heat"], "actuators": {"heater": 100}, "duration": 10},
            {
                "name": "lose the probe",
                "actuators": {"heater": 500},
                "disturbances": {"probe_out": 1},
                "duration": 50,
            },
        ],
    )
