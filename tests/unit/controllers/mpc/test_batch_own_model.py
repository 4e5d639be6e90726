"""The batch laws go by their own model: its sensor delay, and its stability in the loop."""

import numpy as np
import pytest

from plantloop import OdeModel, Signal, simulate
from plantloop.controllers.common.stability import UNSTABLE

from support.semibatch import notes


class Boiler(OdeModel):
    """A level that first moves the wrong way: (1 - 8s)/((1 + 10s)(1 + 4s))."""

    signals = (
        Signal("level", "measurement"),
        Signal("water", "actuator", range=(-50, 50), initial=0, safe=0),
    )
    sample_time = 2
    batch_length = 200

    def initial_state(self):
        return [0, 0]

    def derivatives(self, time, state, inputs):
        return [(inputs["water"] - state[0]) / 10, (inputs["water"] - state[1]) / 4]

    def outputs(self, state):
        return {"level": 3 * state[0] - 2 * state[1]}


class CachingBoiler(Boiler):
    def apply(self, inputs):
        super().apply(inputs)
        self.cached = {"water": inputs["water"]}

    def derivatives(self, time, state, inputs):
        return super().derivatives(time, state, self.cached)


def boiler(**settings):
    law = {"name": "c", "law": "batch_mpc", "model": f"{__file__}:Boiler", "test_steps": [1]}
    law |= {"measurements": ["level"], "actuators": ["water"], "output_weights": [1]}
    plant = {"model": f"{__file__}:Boiler"}
    return simulate({"plant": plant, "setpoints": {"level": 1}, "controllers": [law | settings]})


@pytest.mark.parametrize(("horizon", "is_unstable"), [(2, True), (25, False)])
def test_batch_mpc_warns_of_a_horizon_that_sees_only_an_inverse_response(horizon, is_unstable):
    result = boiler(prediction_horizon=horizon, move_weights=[0.1])
    assert any(UNSTABLE in note for note in notes(result)) == is_unstable
    assert (abs(result["level"][-1] - 1) > 0.01) == is_unstable


def test_a_model_that_takes_its_inputs_in_apply_predicts_the_same():
    tuning = {"prediction_horizon": 25, "move_weights": [0.1]}
    caching = boiler(model=f"{__file__}:CachingBoiler", **tuning)
    assert caching["water"].tolist() == boiler(**tuning)["water"].tolist()


@pytest.mark.parametrize("law", ["inmpc", "batch_mpc"])
def test_the_plants_sensor_delay_does_not_reach_the_law(law):
    def run(in_plant, in_model):
        overrides = {
            "clock.batches": 1,
            "plant.parameters.temperature_delay": in_plant,
            "controllers.0.parameters": {"temperature_delay": in_model},
        }
        if law == "batch_mpc":
            own = {"law": law, "test_steps": [40, 1], "preset": None, "batch_limits": None}
            overrides |= {f"controllers.0.{key}": value for key, value in own.items()}
        return simulate("semibatch-inmpc", overrides=overrides)

    right, wrong, other_plant = run(60, 60), run(60, 30), run(30, 30)
    assert np.abs(right["valve_opening"] - wrong["valve_opening"]).max() > 1
    # Until the shorter delay has passed, both plants give the same readings.
    assert wrong["valve_opening"][:3].tolist() == other_plant["valve_opening"][:3].tolist()
    assert not notes(right)
    assert "30 s late in the law's model, but the plant declares 60 s" in notes(wrong)[0]
