"""Scenarios whose hardware cannot work are refused when they are loaded."""

import pytest

from plantloop import ScenarioError, simulate
from plantloop.scenario.loading import load_scenario


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"rig.port": "COM3"}, "clock.speed: real hardware needs speed 1"),
        ({"clock.mode": "lockstep"}, 'clock.mode: hardware needs "realtime"'),
        ({"rig": None}, "rig: is needed"),
        ({"rig.modules.1.channels.feed_flow": None}, "feed_flow is not wired, but controller"),
        ({"controllers": [], "rig.modules.0.channels.reboiler_temperature": None}, "a trip uses"),
        ({"plant.model": None, "plant.twin": False}, r"plant.model: is missing; or declare"),
        ({"plant.source": "model", "rig.modules.0.profile": "adam-4081"}, "did you mean"),
    ],
)  # fmt: skip
def test_hardware_that_cannot_work_is_refused(overrides, words):
    with pytest.raises(ScenarioError, match=words):
        load_scenario("rd-column-rig", overrides.items())


def test_a_sample_time_that_the_line_cannot_carry_is_refused_with_one_that_works():
    real = [("rig.port", "COM3"), ("clock.speed", 1)]
    with pytest.raises(ScenarioError, match="the shortest sample time that works is") as refusal:
        load_scenario("rd-column-rig", [*real, ("clock.sample_time", 0.01)])
    shortest = float(str(refusal.value).split()[-2])
    assert load_scenario("rd-column-rig", [*real, ("clock.sample_time", shortest)]).plan.moves


def test_an_in_process_run_refuses_hardware():
    with pytest.raises(ScenarioError, match=r"plant\.source"):
        simulate("rd-column-rig")
    on_model = simulate("rd-column-rig", overrides={"plant.source": "model"})
    assert on_model["reboiler_duty"][-1] == simulate("rd-column-pi")["reboiler_duty"][-1]
