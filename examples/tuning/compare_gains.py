"""A class handed straight to ``simulate``, as in a notebook: ``python compare_gains.py``."""

from plantloop import Law, Settings, Wiring, simulate

TAG = "reboiler_temperature"


class Proportional(Law):
    """Proportional control around the column's usual duty."""

    class Settings(Settings):
        """The keys of its table in the scenario."""

        gain: float

    wiring = Wiring(measurements=[TAG], setpoints=[TAG], writes=["reboiler_duty"])

    def step(self, sample):
        error = sample.setpoints[TAG] - sample.measurements[TAG]
        return {"reboiler_duty": 350 + self.settings.gain * error}


for gain in (10, 30, 90):
    result = simulate(
        {
            "plant": {"model": "rd_column"},
            "clock": {"duration": 1800},
            "setpoints": {TAG: 78.5},
            "controllers": [{"name": "heat", "law": Proportional, "gain": gain}],
        }
    )
    print(f"gain {gain} W/K leaves an offset of {78.5 - result[TAG][-1]:.2f} K")
