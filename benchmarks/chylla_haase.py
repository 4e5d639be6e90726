"""The speed of the 20-batch ANN-EKFMPC campaign in-process, as a multiple of real time.

With --sensitivity it prints instead how many of product A's five summer batches, which have the
least margin, each master keeps within 1 degF when moves are late, thermometers are noisy or the
monomer is more reactive. That takes minutes.
"""

import argparse
import itertools
import sys
import time

from plantloop import simulate
from plantloop.controllers.laws.split_range_pi import SplitRangePi
from plantloop.experiments.studies.papers._kamesh_2017_cases import (
    BAND,
    BATCHES,
    GENTLE,
    SEASONS,
    SETPOINTS,
    campaign,
    score,
)

from baseline import verdict

CASES = list(itertools.product(SETPOINTS, SEASONS))
THERMOMETERS = ("reactor_temperature", "jacket_inlet_temperature", "jacket_outlet_temperature")
MASTERS = {
    "cascade_pi": ("cascade_pi", None),
    "ann_ekfmpc, Table I": ("ann_ekfmpc", None),
    "ann_ekfmpc, gentle": ("ann_ekfmpc", GENTLE),
    "feed_preview": ("feed_preview", None),
}
CONDITIONS = {
    "nominal": {},
    "late moves": {"controllers.slave.law": f"{__file__}:LateSlave"},
    **{
        f"noise {noise} K": {f"plant.sensors.{tag}.noise": noise for tag in THERMOMETERS}
        for noise in (0.01, 0.05)
    },
    "impurity 1.2": {"events": [{"at": 0, "disturbances": {"impurity_factor": 1.2}}]},
}


class LateSlave(SplitRangePi):
    """The slave, with each move applied one sample after it was computed."""

    def start(self, sample):
        super().start(sample)
        self._waiting = {self.settings.actuator: sample.applied[self.settings.actuator]}

    def step(self, sample):
        late = self._waiting
        self._waiting = super().step(sample)
        return late


def scores(results):
    """Return the measures of every batch of these campaigns."""
    return [score(result, batch) for result in results for batch in range(1, BATCHES + 1)]


def speed() -> bool:
    """Time the campaign, and check that it did its job."""
    start = time.perf_counter()
    results = [simulate(campaign("ann_ekfmpc", *case)) for case in CASES]
    seconds = time.perf_counter() - start
    simulated = sum(BATCHES * result["time"][-1] for result in results)
    fast = verdict("20 batches of ANN-EKFMPC, times real time", simulated / seconds, minimum=2000)
    peak = max(each.peak for each in scores(results))
    return verdict("their peak deviation, degF", peak, maximum=BAND) and fast


def sensitivity() -> None:
    """Print a line for each master and condition."""
    for (name, (law, tuning)), (condition, overrides) in itertools.product(
        MASTERS.items(), CONDITIONS.items()
    ):
        result = simulate(campaign(law, "A", "summer", tuning=tuning), overrides=overrides)
        _, peaks, valves = zip(*scores([result]), strict=True)
        print(
            f"{name}, {condition}: {sum(peak <= BAND for peak in peaks)} of {len(peaks)} in band, "
            f"peak {max(peaks):.2f} degF, mean NRMSID {sum(valves) / len(valves):.2f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensitivity", action="store_true")
    if parser.parse_args().sensitivity:
        sensitivity()
    else:
        sys.exit(not speed())
