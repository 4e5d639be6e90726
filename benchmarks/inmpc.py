"""The cost of one INMPC step on the semibatch reactor."""

import statistics
import sys
import time

from plantloop.runtime.in_process import InProcessRun
from plantloop.scenario.loading import load_scenario

from baseline import bare_server, verdict

ROUNDS = 5
READS = 1000
VARIANTS = {
    "as shipped": {},
    "long horizons": {"preset": "long"},
    "tight limits, so that OSQP runs": {"batch_limits": [1, 0.02], "move_limits": [3, 0.1]},
}


def median_step(settings: dict[str, object]) -> float:
    """Return the seconds of a step in closed loop, over the first three batches."""
    overrides = [(f"controllers.reactor.{key}", value) for key, value in settings.items()]
    scenario = load_scenario("semibatch-inmpc", [("clock.batches", 3), *overrides])
    laws = scenario.build_laws()
    step = laws["reactor"].step
    seconds = []

    def timed(sample):
        start = time.perf_counter()
        move = step(sample)
        seconds.append(time.perf_counter() - start)
        return move

    laws["reactor"].step = timed
    run = InProcessRun(scenario, laws, lambda _: None)
    run.run()
    if run.error is not None:
        raise run.error
    return statistics.median(seconds)


def main() -> bool:
    """Take Reads and steps in turns, so that a change in the machine's speed affects both alike."""
    ratios = {name: [] for name in VARIANTS}
    with bare_server() as read:
        for _ in range(ROUNDS):
            for name, settings in VARIANTS.items():
                ratios[name].append(median_step(settings) / statistics.median(read(READS)))
    met = [
        verdict(f"INMPC step in bare Reads, {name}", statistics.median(rounds), maximum=5)
        for name, rounds in ratios.items()
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
