"""A heated bath under a condenser, with a probe that can slip out. The numbers are made up."""

from plantloop import OdeModel, Signal

ROOM = 20  # degC
HEAT_CAPACITY = 4200  # J/K
HEAT_LOSS = 5  # W/K
PROBE_LAG = 8  # s


class Bath(OdeModel):
    """The state is the temperature of the water and of the probe, and the coolant's flow."""

    signals = (
        Signal("temperature", "measurement", "degC", (0, 150), noise=0.03, resolution=0.01),
        Signal("coolant_flow", "measurement", "l/min", (0, 5), resolution=0.1),
        Signal("heater", "actuator", "W", (0, 800), initial=0, safe=0),
        Signal("nitrogen", "actuator", "l/min", (0, 10), initial=0, safe=1),
        Signal("water_supply", "disturbance", "l/min", (0, 5), initial=1),
        Signal("probe_out", "disturbance", "", (0, 1), initial=0),
    )
    sample_time = 2
    noisy = True

    def initial_state(self):
        return [ROOM, ROOM, 1]

    def derivatives(self, time, state, inputs):
        water, probe, flow = state
        around_probe = ROOM if inputs["probe_out"] else water
        return [
            (inputs["heater"] - HEAT_LOSS * (water - ROOM)) / HEAT_CAPACITY,
            (around_probe - probe) / PROBE_LAG,
            inputs["water_supply"] - flow,
        ]

    def outputs(self, state):
        return {"temperature": state[1], "coolant_flow": state[2]}
