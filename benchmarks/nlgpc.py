"""The cost of one step of decoupled NLGPC on the column, beside one bare asyncua Read."""

import statistics
import sys
import time

from plantloop import Sample, simulate
from plantloop.scenario.loading import load_scenario

from baseline import bare_server, verdict

SCENARIO = "rd-column-nlgpc"
ROUNDS = 5


def recorded_samples() -> list[Sample]:
    """Return what the law saw in a run of the shipped scenario."""
    run = simulate(SCENARIO)
    wiring = load_scenario(SCENARIO).plan.controllers[0].wiring
    return [
        Sample(
            batch=1,
            index=k,
            time=float(run["time"][k]),
            measurements={tag: float(run[tag][k]) for tag in wiring.measurements},
            setpoints={tag: float(run[f"{tag}_setpoint"][k]) for tag in wiring.setpoints},
            applied={tag: float(run[tag][k - 1]) for tag in wiring.writes},
        )
        for k in range(1, len(run["time"]))
    ]


def step_seconds(samples: list[Sample]) -> float:
    """Return the median time of a step."""
    (law,) = load_scenario(SCENARIO).build_laws().values()
    law.start(samples[0])
    seconds = []
    for sample in samples:
        start = time.perf_counter()
        law.step(sample)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def main() -> bool:
    """Measure both in turns, so that a change in the machine's speed affects both alike."""
    samples = recorded_samples()
    with bare_server() as read:
        pairs = [(step_seconds(samples), statistics.median(read(1000))) for _ in range(ROUNDS)]
    step, bare = (1000 * statistics.median(each) for each in zip(*pairs, strict=True))
    print(f"bare Read {bare:.3f} ms, NLGPC step {step:.3f} ms")
    return verdict(
        "NLGPC step in bare Reads", statistics.median(s / r for s, r in pairs), maximum=1
    )


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
