"""Requirements on a closed loop as tests: ``pytest test_column.py``."""

import pytest

from plantloop import simulate
from plantloop.testing import assert_completed, assert_tracks, assert_within


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_step_settles_whatever_the_noise(seed):
    """Within 0.1 K after twenty minutes, and never above 79 degC."""
    result = simulate("rd-column-pi", overrides={"plant.seed": seed})
    assert_completed(result)
    assert_tracks(result, "reboiler_temperature_true", 0.1, start=1200)
    assert_within(result, "reboiler_temperature_true", high=79)


def test_a_dead_sensor_switches_the_heater_off():
    """Three samples after the thermocouple fails, the trip has acted."""
    fault = {"measurement": "reboiler_temperature", "kind": "dropout"}
    result = simulate("rd-column-pi", overrides={"events": [{"at": 300, "fault": fault}]})
    assert result.status == "tripped"
    assert_within(result, "reboiler_duty", high=0, start=330)
