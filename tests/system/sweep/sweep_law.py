"""A user's law, with a neighbour and a data file, that misbehaves on request."""

import os
import time
from pathlib import Path

from sweep_offset import offset

from plantloop import Law, Settings, Wiring

SCALE = float(Path(__file__).with_name("scale.txt").read_text())


class HeldSettings(Settings):
    value: float = 300
    how: str = "well"
    folder: str


class Held(Law):
    """Holds the heater. It logs each start in the test's folder, where a file can make it wait."""

    Settings = HeldSettings

    @classmethod
    def wiring(cls, settings):
        return Wiring(writes=["reboiler_duty"])

    def start(self, sample):
        value, how, folder = self.settings.value, self.settings.how, Path(self.settings.folder)
        assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
        with (folder / "visits").open("a") as visits:
            visits.write(f"{value:g} {os.getpid()} {__file__}\n")
        print("noise on standard output")  # noqa: T201
        while how == "hang" or (folder / f"hold-{value:g}").exists():
            time.sleep(0.02)
        if how == "raise":
            raise ValueError("as <b>planned</b>")
        if how == "crash":
            os._exit(7)

    def step(self, sample):
        return {"reboiler_duty": SCALE * self.settings.value + offset()}
