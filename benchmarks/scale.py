"""Deadlines, latency and memory against the number of loops, at 10 samples a second."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from plantloop.experiments.soak.result import SoakResult
from plantloop.experiments.soak.runner import SoakRunner
from plantloop.experiments.soak.settings import SoakSettings, check_memory, without_end
from plantloop.runtime.stop_signals import on_stop_signals
from plantloop.scenario.loading import load_scenario

from baseline import verdict

PERIOD = 0.1


def soak(loops: int, seconds: float) -> dict[str, Any]:
    """Run the column with its reboiler loop, two processes a loop, and return ``soak.json``."""
    changes = [("controllers.reaction", None), ("clock.speed", 10 / PERIOD)]
    scenario = without_end(load_scenario("rd-column-pi", changes), faults=False)
    check_memory(scenario, loops)
    settings = SoakSettings("scale", loops, seconds)
    with tempfile.TemporaryDirectory() as folder:
        runner = SoakRunner(settings, range(1, loops + 1), scenario.resolved, Path(folder))
        with on_stop_signals(lambda _: runner.stop()):
            worker_result = runner.run()
    if worker_result.interrupted:
        sys.exit(130)
    return SoakResult(settings, "", PERIOD, [worker_result]).document()


def plot(results: dict[int, dict[str, Any]], path: Path) -> None:
    """Draw loop latency and tick lateness against the number of loops."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name in zip(panels, ("loop_latency", "tick_lateness"), strict=True):
        for point, label in (("max", "maximum"), ("p99", "99th percentile"), ("p50", "median")):
            times = [1000 * each["timing"][name][point] for each in results.values()]
            axes.plot(list(results), times, "o-", label=label)
        axes.axhline(1000 * PERIOD, color="grey", linestyle="--", label="period")
        axes.set(title=name.replace("_", " ").capitalize(), xlabel="Loops")
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(list(results), map(str, results))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(color="#e6e6e6")
    panels[0].set_ylabel("ms")
    figure.legend(handles=panels[0].get_lines(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)


def main() -> bool:
    """Run each size in turn, and judge the largest."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot", nargs="?", type=Path, help="where to save the plot: .svg or .png")
    parser.add_argument("--loops", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32])
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    results = {}
    for loops in sorted(options.loops):
        result = results[loops] = soak(loops, options.seconds)
        timing = result["timing"]
        latency = result["timing"]["loop_latency"]
        cores = sum(
            each["cpu_share"] or 0 for loop in result["loops"] for each in loop["processes"]
        )
        print(
            f"{loops} loops: {result['status']}, started in {result['start_up_seconds']:.0f} s, "
            f"latency {1000 * latency['p50']:.2f} ms median, {1000 * latency['p99']:.2f} ms p99, "
            f"{timing['missed_deadlines']} of {timing['answers_due']} missed, {cores:.2f} cores"
        )
    if options.plot:
        plot(results, options.plot)
    missed = 100 * timing["missed_deadlines"] / timing["answers_due"]
    met = [
        verdict(f"missed deadlines with {loops} loops, %", missed, maximum=0.1),
        verdict("largest process, MB", result["peak_megabytes"], maximum=150),
        verdict("breaches", sum(loop["breaches"] for loop in result["loops"]), maximum=0),
    ]
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
