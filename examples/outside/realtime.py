"""A PI controller in real time, with asyncua alone: the plant's clock sets the pace.

plantloop serve column.toml
python realtime.py opc.tcp://127.0.0.1:4840
"""

import asyncio
import sys

from asyncua import Client, ua

GAIN = 25.0  # W/K
INTEGRAL_TIME = 170.0  # s
LIMITS = (280.0, 420.0)  # W
INPUTS = (
    "Status.State",
    "Clock.Time",
    "Setpoints.reboiler_temperature",
    "Measurements.reboiler_temperature",
    "Actuators.reboiler_duty",
)


class ChangeEvent(asyncio.Event):
    """An event that any notification sets, so a slow controller skips to the newest sample."""

    def datachange_notification(self, node, value, data):
        self.set()

    def status_change_notification(self, status):
        self.set()


async def control(endpoint):
    """Answer each sample until the run ends."""
    async with Client(endpoint) as client:
        space = await client.get_namespace_index("urn:plantloop")
        nodes = [client.get_node(f"ns={space};s=Plant.{name}") for name in INPUTS]
        changed = ChangeEvent()
        before = None
        subscription = await client.create_subscription(10, changed)
        # Subscribe to the clock: a measurement that does not change sends no notification.
        await subscription.subscribe_data_change(nodes[:2], sampling_interval=0)
        while await changed.wait():
            changed.clear()
            values = await client.read_attributes(nodes)  # one Read never mixes two samples
            state, time, setpoint, temperature, duty = (each.Value.Value for each in values)
            if state == "finished":
                return
            if state != "running" or not all(each.StatusCode.is_good() for each in values):
                before = None
                continue
            error = setpoint - temperature
            last_time, last_error = before or (time, error)
            before = time, error
            # From the duty really applied, so that it neither bumps nor winds up.
            duty += GAIN * (error - last_error + error * max(time - last_time, 0) / INTEGRAL_TIME)
            duty = min(max(duty, LIMITS[0]), LIMITS[1])
            try:
                await nodes[-1].write_value(duty)
            except ua.uaerrors.BadInvalidState:
                continue  # it has tripped or finished since the Read
            print(f"{time:6.0f} s  {temperature:6.2f} degC  {duty:6.1f} W", flush=True)


if __name__ == "__main__":
    asyncio.run(control(sys.argv[1]))
