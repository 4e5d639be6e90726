"""A step of two-layer predictive control on the CSTR, in bare asyncua Reads.

Every sample of ``cstr-two-layer`` is timed: the start-up and the four disturbances.
"""

import statistics
import sys
import time
from collections.abc import Mapping
from typing import Any

from plantloop.core.law import Sample
from plantloop.runtime.in_process import InProcessRun
from plantloop.scenario.loading import load_scenario

from baseline import bare_read_seconds, verdict

CONSTRAINED = {
    "controllers.reactor.constrained": True,
    "controllers.reactor.move_limits": [0.01, 0.002],
}
VARIANTS = {
    "unconstrained, LP targets": {},
    "constrained, LP targets": CONSTRAINED,
    "constrained, LP targets, noise": CONSTRAINED | {"plant.noise": True},
    "constrained, QP targets": CONSTRAINED | {"controllers.reactor.cost_target": 0},
}


def step_seconds(overrides: Mapping[str, Any]) -> list[float]:
    """Run the scenario in-process, and return how long each of the law's steps took."""
    scenario = load_scenario("cstr-two-layer", overrides.items())
    laws = scenario.build_laws()
    seconds = []
    step = laws["reactor"].step

    def timed(sample: Sample) -> Mapping[str, float]:
        start = time.perf_counter()
        values = step(sample)
        seconds.append(time.perf_counter() - start)
        return values

    laws["reactor"].step = timed
    run = InProcessRun(scenario, laws, lambda _: None)
    run.run()
    if run.error is not None:
        raise run.error
    return seconds


def main() -> int:
    """Print each variant's median step beside its target."""
    read = bare_read_seconds()
    print(f"one bare Read: {1000 * read:.3f} ms")
    met = []
    for name, overrides in VARIANTS.items():
        seconds = step_seconds(overrides)
        median = statistics.median(seconds)
        met.append(verdict(f"{name}: median step in Reads", median / read, maximum=20))
        print(f"  median {1000 * median:.2f} ms, longest {1000 * max(seconds):.1f} ms")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
