"""A test bench for the batch laws on the semibatch reactor."""

from pathlib import Path

import numpy as np

from plantloop import Sample
from plantloop.experiments.studies.papers._cueli_2005_cases import case
from plantloop.scenario.loading import load_scenario

USER_CODE = Path(__file__).with_name("semibatch_code.py")
REFERENCES = case()["setpoints"]
WARM_WATER = case(warm_from=1)["events"]
SAFE = [85, 0]


def with_plant(scenario, name, **parameters):
    """Put one of the reactors in ``semibatch_code.py`` in the place of the shipped one."""
    scenario["plant"]["model"] = f"{USER_CODE}:{name}"
    scenario["plant"]["parameters"].update(parameters)
    return scenario


def notes(result):
    return [event.message for event in result.events if event.kind == "law_note"]


class ReactorBench:
    """The reactor and a law, stepped by hand, so that a test decides what the law gets to see.

    Attributes:
        moves: The inputs applied in the last batch, shape (60, 2).
        errors: Its readings minus their delayed set points in K and mmol/L, shape (61, 2).
    """

    def __init__(self, scenario):
        self.scenario = load_scenario(scenario)
        self.batch = 0
        self.replace_law()

    def replace_law(self):
        self.law = self.scenario.build_laws()["reactor"]

    def run(self, sees=range(60), *, heard=range(60), imposed=None, complete=True):
        """Run a batch with warm water, and return its RMS errors.

        Args:
            sees: The samples that the law is given.
            heard: Those of them at which its answer arrives in time.
            imposed: Inputs by sample, from someone else; the law starts anew after them.
            complete: What the law is told at the end.
        """
        plant, profiles = self.scenario.plant, self.scenario.plan.setpoints
        self.batch += 1
        self.law.prepare(self.batch)
        plant.reset(self.batch)
        applied, must_start = {"valve_opening": 40.0, "feed_rate": 1.0}, True
        moves, errors = [], []
        for index in range(61):
            time, read = 15.0 * index, plant.measure()
            setpoints = {tag: profile.at(time) for tag, profile in profiles.items()}
            sample = Sample(self.batch, index, time, read, setpoints, applied, profiles)
            late = read["temperature"] - profiles["temperature"].at(time - 30)
            errors.append([late, 1000 * (read["concentration"] - setpoints["concentration"])])
            if index == 60:
                break
            if index in (imposed or {}):
                applied, must_start = dict(zip(applied, imposed[index], strict=True)), True
            elif index in sees:
                if must_start:
                    self.law.start(sample)
                answer, must_start = self.law.step(sample), False
                applied = answer if index in heard else applied
            moves.append(list(applied.values()))
            plant.apply(applied | {"inlet_water_temperature": 304 if 20 <= index < 32 else 298})
            plant.advance(15)
        self.law.end_batch(sample, complete)
        self.moves, self.errors = np.array(moves), np.array(errors)
        return np.sqrt(np.mean(self.errors[1:] ** 2, axis=0))

    def train(self, batches=3):
        for _ in range(batches):
            self.run()
        return self
