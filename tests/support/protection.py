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
        "plant": {"model": StirredBath},
        "clock": {"duration": duration, **(clock or {})},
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
