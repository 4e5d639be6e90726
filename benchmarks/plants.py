"""Each plant's step, beside one call of solve_ivp's LSODA per sample.

Both are driven by the inputs of a shipped closed loop. LSODA gets the loosest power of ten as its
tolerance at which its outputs stay as close to a tight solution as the plant's tests demand.
"""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from plantloop import OdeModel, Plant, simulate
from plantloop.scenario.loading import load_scenario

from baseline import verdict

ROUNDS = 5
# The accuracy wanted of each measurement, by its unit.
ACCURACIES = {
    "rd-column-nlgpc": {"degC": 1e-3},
    "cstr-two-layer": {"K": 1e-5, "kmol/m³": 1e-5},
    "semibatch-inmpc": {"K": 1e-4, "mol/L": 1e-6},
    "transesterification-ilc": {"K": 1e-3, "kmol/m³": 1e-6},
    "chylla-haase-ekfmpc": {"K": 2e-3, "kg": 2e-4},
}

Advance = Callable[[Plant, float], None]


def lsoda_step(tolerance: float, plant: Plant, seconds: float) -> None:
    """Advance a plant by one call of LSODA."""
    start = plant._time
    options = {"method": "LSODA", "rtol": tolerance, "atol": tolerance}
    span = (start, start + seconds)
    if isinstance(plant, OdeModel):
        equations = lambda time, state: plant.derivatives(time, state.tolist(), plant._inputs)  # noqa: E731
        plant._state = solve_ivp(equations, span, plant._state, **options).y[:, -1].tolist()
        plant._time += seconds
        return
    # The delays are longer than a sample, so its past is known: the method of steps.
    feed = plant._inputs["feed_valve"] * plant.parameters.mean_feed(start, seconds)
    times = np.linspace(*span, 41 if tolerance < 1e-10 else 11)[1:]
    equations = lambda time, state: plant._derivatives(feed, time, state.tolist())  # noqa: E731
    course = solve_ivp(equations, span, plant._state, t_eval=times, **options)
    for moment, state in zip(times.tolist(), course.y.T.tolist(), strict=True):
        plant._finish_step(moment, state)


def own_step(plant: Plant, seconds: float) -> None:
    """Advance a plant as a run does."""
    plant.advance(seconds)


def play(
    plant: Plant, inputs: list[dict[str, float]], advance: Advance
) -> tuple[np.ndarray, float]:
    """Return the outputs under these inputs, without sensor delays, and the seconds of a step."""
    plant.reset(1)
    outputs = []
    seconds = 0.0
    for held in inputs:
        plant.apply(held)
        start = time.process_time()
        advance(plant, plant.sample_time)
        seconds += time.process_time() - start
        values = plant.outputs(plant._state) if isinstance(plant, OdeModel) else plant.measure()
        outputs.append([values[each.tag] for each in plant.signals if each.kind == "measurement"])
    return np.array(outputs), seconds / len(inputs)


def compare(name: str, accuracy: dict[str, float]) -> bool:
    """Print how much faster the plant's step is, and that it is accurate enough."""
    scenario = load_scenario(name)
    run = simulate(name, overrides={"clock.batches": 1})
    plant = scenario.plant
    model = scenario.plant_name
    tags = [each.tag for each in plant.signals if each.kind != "measurement"]
    inputs = [{tag: float(run[tag][k]) for tag in tags} for k in range(len(run["time"]) - 1)]
    allowed = [
        accuracy.get(each.unit, np.inf) for each in plant.signals if each.kind == "measurement"
    ]
    exact, _ = play(plant, inputs, partial(lsoda_step, 1e-12))

    def error(advance: Advance) -> float:
        return float((abs(play(plant, inputs, advance)[0] - exact) / allowed).max())

    tolerances = (10.0**-decade for decade in range(2, 12))
    loosest = next(each for each in tolerances if error(partial(lsoda_step, each)) <= 1)
    steps = (own_step, partial(lsoda_step, loosest))
    pairs = [[play(plant, inputs, step)[1] for step in steps] for _ in range(ROUNDS)]
    ours, theirs = (1e6 * statistics.median(each) for each in zip(*pairs, strict=True))
    print(f"{model}: {ours:.0f} µs; LSODA at {loosest:g}: {theirs:.0f} µs")
    accurate = verdict(f"{model}: error over that allowed", error(own_step), maximum=1)
    ratio = statistics.median(slow / fast for fast, slow in pairs)
    return verdict(f"{model}: times faster", ratio, minimum=1.5) and accurate


if __name__ == "__main__":
    verdicts = [compare(*each) for each in ACCURACIES.items()]
    sys.exit(0 if all(verdicts) else 1)
