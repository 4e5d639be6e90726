"""A virtual rig in the test's own process, which a server takes for a real one."""

from contextlib import contextmanager

from plantloop.hil.virtual_rig.rig import VirtualRig
from plantloop.scenario.loading import load_scenario

from support.commands import wait_until
from support.scenarios import shipped


def rig_scenario(**tables):
    """Return the shipped rig scenario at speed 1, endless, and tolerant of a busy machine."""
    scenario = shipped("rd-column-rig", clock={"sample_time": 0.5}, events=[])
    scenario["safety"] |= {"watchdog_samples": 6, "restarts": 0}
    scenario["rig"]["timeout"] = 0.3
    return scenario | tables


class OutsideRig(VirtualRig):
    def until_heating(self):
        wait_until(lambda: self.status()["actuators"]["reboiler_duty"] > 200, "the heater to be on")

    def until_safe(self):
        wait_until(self.is_safe, "safe values")

    def is_safe(self):
        return self.status()["actuators"] == {"feed_flow": 0, "reboiler_duty": 0}


@contextmanager
def outside_rig(scenario):
    """Emulate the scenario's rig, and put its port into the scenario."""
    loaded = load_scenario(scenario)
    rig = OutsideRig(loaded.rig, loaded.plant, loaded.plan.signals, 1, 0)
    scenario["rig"]["port"] = rig.start(None)
    try:
        yield rig
    finally:
        rig.stop()
