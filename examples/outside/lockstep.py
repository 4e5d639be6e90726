"""A PI controller in lock-step, with asyncua alone: the plant waits for each call of Step.

plantloop serve column.toml --set clock.mode=lockstep --set clock.duration=1800
python lockstep.py opc.tcp://127.0.0.1:4840
"""

import asyncio
import sys

from asyncua import Client

GAIN = 25.0  # W/K
INTEGRAL_TIME = 170.0  # s
LIMITS = (280.0, 420.0)  # W
INPUTS = (
    "Status.State",
    "Clock.SampleTime",
    "Setpoints.reboiler_temperature",
    "Measurements.reboiler_temperature",
    "Actuators.reboiler_duty",
)


async def control(endpoint):
    """Read, write and step until the run ends."""
    async with Client(endpoint) as client:
        space = await client.get_namespace_index("urn:plantloop")
        plant, step = (client.get_node(f"ns={space};s={name}") for name in ("Plant", "Plant.Step"))
        nodes = [client.get_node(f"ns={space};s=Plant.{name}") for name in INPUTS]
        last_error = None
        while True:
            values = await client.read_attributes(nodes)
            state, sample_time, setpoint, temperature, duty = (each.Value.Value for each in values)
            if state == "finished":
                return
            if state != "tripped" and all(each.StatusCode.is_good() for each in values):
                error = setpoint - temperature
                change = 0 if last_error is None else error - last_error
                duty += GAIN * (change + error * sample_time / INTEGRAL_TIME)
                duty = min(max(duty, LIMITS[0]), LIMITS[1])
                last_error = error
                await nodes[-1].write_value(duty)
                print(f"{temperature:6.2f} degC  {duty:6.1f} W")
            await plant.call_method(step)  # returns once the next sample is published


if __name__ == "__main__":
    asyncio.run(control(sys.argv[1]))
