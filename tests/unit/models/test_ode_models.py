"""OdeModel's sensor delays, and a model without inputs."""

import numpy as np
import pytest

from plantloop import OdeModel, Signal, simulate
from plantloop.core.signals import BadQuality


class Clock(OdeModel):
    """Its state is the time."""

    signals = (Signal("late", "measurement", delay=6), Signal("prompt", "measurement"))
    sample_time = 2

    def initial_state(self):
        return [0]

    def derivatives(self, time, state, inputs):
        return [1 + len(inputs)]

    def outputs(self, state):
        return {"late": state[0], "prompt": state[0]}


class DelayingClock(Clock):
    def measure(self):
        now = super().measure()
        return now | {"late": max(now["late"] - 6, 0)}


class ClockThatSaysSo(Clock):
    delays_itself = True

    def outputs(self, state):
        return {"late": max(state[0] - 6, 0), "prompt": state[0]}


class ClockWithItsOwnAdvance(Clock):
    delays_itself = False

    def advance(self, seconds):
        for _ in range(4):
            super().advance(seconds / 4)


def run(model, **clock):
    return simulate({"plant": {"model": model}, "clock": {"duration": 20} | clock})


@pytest.mark.parametrize("period", [2, 0.1, 4, 10])
@pytest.mark.parametrize("model", [Clock, DelayingClock, ClockThatSaysSo, ClockWithItsOwnAdvance])
def test_a_measurement_is_delayed_once_in_each_batch(model, period):
    result = run(model, sample_time=period, batches=2)
    assert result["prompt"] == pytest.approx(result["time"])
    assert result["late"] == pytest.approx(np.maximum(result["time"] - 6, 0))


def test_a_fault_is_as_late_as_a_reading():
    class Failing(Clock):
        def outputs(self, state):
            return {"late": BadQuality.SENSOR_FAILURE if 3 < state[0] < 5 else 1, "prompt": 0}

    result = run(Failing)
    assert result["time"][np.isnan(result["late"])].tolist() == [10]
