"""The time that 50 conditions add to a sample, beside a bare Read.

Ten have windows of an hour, at a sample a second. The run lasts three hours, so they are mostly
full. The same is measured with windows of a minute, which must cost about as much.
"""

import statistics
import sys
import time

from plantloop import simulate

from baseline import bare_read_seconds, verdict

ROUNDS = 5
SAMPLES = 3 * 3600
TAGS = ("reboiler_temperature", "reaction_temperature", "top_temperature", "reboiler_duty")
WINDOWS = [(statistic, tag) for statistic in ("rate", "mean", "span") for tag in TAGS][:10]


def conditions(window: int) -> dict[str, list[dict[str, object]]]:
    """Return 20 trips, 10 interlocks and 20 alarms, none of which holds."""
    # Each is read to its end, as its first comparison is true.
    plain = [
        f"{TAGS[n % 4]} > {n - 50} and {TAGS[(n + 1) % 4]} - 2 * feed_temperature > 900"
        for n in range(40)
    ]
    texts = [f"{statistic}({tag}, {window}) > 900" for statistic, tag in WINDOWS] + plain
    return {
        "safety.trips": [{"when": each, "delay": 5} for each in texts[:20]],
        "safety.interlocks": [{"when": each, "actuators": ["feed_flow"]} for each in texts[20:30]],
        "alarms": [{"name": str(n), "when": each} for n, each in enumerate(texts[30:])],
    }


def seconds_per_sample(overrides: dict[str, list[dict[str, object]]]) -> float:
    """Return the time of one in-process sample of the column under PI."""
    start = time.perf_counter()
    clock = {"clock.sample_time": 1, "clock.duration": SAMPLES}
    result = simulate("rd-column-pi", overrides=clock | overrides)
    seconds = time.perf_counter() - start
    assert {event.level for event in result.events} == {"info"}
    return seconds / SAMPLES


def main() -> int:
    """Print the figures, and return 1 if a target is missed."""
    cases = ({}, conditions(3600), conditions(60))
    rounds = [[seconds_per_sample(each) for each in cases] for _ in range(ROUNDS)]
    none, hour, minute = map(statistics.median, zip(*rounds, strict=True))
    read = bare_read_seconds()
    print(f"a bare Read: {read * 1e6:.0f} µs; a sample: {none * 1e6:.0f} µs")
    print(f"50 conditions add {(hour - none) * 1e6:.0f} µs")
    print(f"with windows of a minute, they add {(minute - none) * 1e6:.0f} µs")
    return 0 if verdict("50 conditions, in Reads", (hour - none) / read, maximum=0.5) else 1


if __name__ == "__main__":
    sys.exit(main())
