"""A move of explicit MPC against one of warm-started online MPC, on the states of a campaign."""

import statistics
import sys
import time

import numpy as np

from plantloop import simulate
from plantloop.core.law import Sample
from plantloop.scenario.loading import load_scenario

from baseline import verdict

SCENARIO = "transesterification-ilc"
TEMPERATURES = ("reactor_temperature", "jacket_temperature")
LAWS = ("explicit_mpc", "online_mpc")


def seconds(function, argument) -> float:
    """Return the time of one call."""
    start = time.perf_counter()
    function(argument)
    return time.perf_counter() - start


def build(name: str):
    """Return the scenario's lower tier with this law, ready for a batch."""
    law = load_scenario(SCENARIO, [("controllers.temperature.law", name)]).build_laws()
    law["temperature"].prepare(1)
    return law["temperature"]


def main() -> bool:
    """Replay each batch through both laws in turn, so that they share the machine's load."""
    run = simulate(SCENARIO)
    laws = {name: build(name) for name in LAWS}
    moves, steps, set_ups = ({name: [] for name in LAWS} for _ in range(3))
    for batch in np.unique(run["batch"]).tolist():
        rows = run["batch"] == batch
        setpoints = run["reactor_temperature_setpoint"][rows]
        states = np.column_stack([run[tag][rows] - setpoints for tag in TEMPERATURES])
        level = float(setpoints[-1])
        # The same states, around the one set point for which the batch is linearised.
        readings = [
            dict(zip(TEMPERATURES, each, strict=True)) for each in (states + level).tolist()
        ]
        samples = [Sample(batch, 0, 0, each, {TEMPERATURES[0]: level}, {}) for each in readings]
        for name, law in laws.items():
            set_ups[name].append(seconds(law.linearise, level))
            moves[name] += [seconds(law.first_move, state) for state in states]
            steps[name] += [seconds(law.step, sample) for sample in samples]

    for name in LAWS:
        move, step, set_up = (statistics.median(each[name]) for each in (moves, steps, set_ups))
        print(
            f"{name}: {1e6 * move:.1f} µs a move, {1e6 * step:.1f} µs the law's whole step, "
            f"{1e3 * set_up:.1f} ms to set up for a batch"
        )
    met = True
    for what, times in (("move", moves), ("whole step", steps)):
        explicit, online = (statistics.median(times[name]) for name in LAWS)
        met &= verdict(f"online over explicit, {what}", online / explicit, minimum=3)
    return met


if __name__ == "__main__":
    sys.exit(not main())
