"""The slave and the four masters, on single batches."""

import numpy as np
import pytest

from plantloop import Sample, ScenarioError, simulate
from plantloop.controllers.laws.split_range_pi import valve_position
from plantloop.experiments.studies.papers._kamesh_2017_cases import campaign, loss_of_cooling, score
from plantloop.scenario.loading import load_scenario

from support.scenarios import shipped

MASTERS = ("cascade_pi", "ann_ekfmpc", "ann_mpc", "feed_preview")
INLET, OUTLET = "jacket_inlet_temperature", "jacket_outlet_temperature"
NARROW_OUTPUT = shipped("chylla-haase-ekfmpc")["controllers"][0]["network"] | {
    "output_range": [300, 400]
}


# The limits are those for the campaigns' means. A's fifth in summer is the hardest batch.
@pytest.mark.parametrize(
    ("law", "product", "season", "most"),
    [
        ("cascade_pi", "B", "winter", 0.23),
        ("ann_ekfmpc", "A", "summer", 0.12),
        ("ann_mpc", "A", "summer", 0.13),
        ("feed_preview", "A", "winter", 0.03),
    ],
)
def test_the_most_fouled_batch_stays_in_the_band(law, product, season, most):
    rmsod, peak, nrmsid = score(simulate(campaign(law, product, season, 1, batch_number=5)))
    assert rmsod <= most
    assert peak <= 1
    assert nrmsid <= 0.13


def test_the_gentle_scenario_holds_the_band_with_noise():
    result = simulate("chylla-haase-gentle")
    noise = result["reactor_temperature"] - result["reactor_temperature_true"]
    assert noise.std() == pytest.approx(0.01, rel=0.1)
    assert score(result).rmsod <= 0.12
    assert score(result).peak <= 1


def test_without_learning_the_same_law_does_far_worse():
    scenario = campaign("ann_ekfmpc", "A", "summer", 1)
    network = "controllers.master.network"
    frozen = {f"{network}.initial_covariance": 0, f"{network}.process_noise": 0}
    short = {"clock.duration": 3600}
    learning, fixed = (score(simulate(scenario, overrides=short | each)) for each in ({}, frozen))
    assert learning.rmsod < fixed.rmsod / 2


def test_the_guard_hands_over_to_the_pi_and_says_so():
    short = {"clock.duration": 2400}
    distrust = {"controllers.master.least_sensitivity": 1, "controllers.slave.integral_time": 6000}
    guarded = simulate(campaign("ann_ekfmpc", "A", "summer", 1), overrides=short | distrust)
    plain = simulate(campaign("cascade_pi", "A", "summer", 1), overrides=short)
    np.testing.assert_array_equal(guarded["valve_position"], plain["valve_position"])
    (note,) = (event for event in guarded.events if event.kind == "law_note")
    assert (note.time, note.subject) == (1200, "master")


@pytest.mark.parametrize("law", MASTERS)
def test_each_batch_starts_afresh(law):
    scenario = campaign(law, "A", "summer", 2, fouling_per_batch=0)
    valve = simulate(scenario, overrides={"clock.duration": 1500})["valve_position"]
    np.testing.assert_array_equal(*valve.reshape(2, -1))


def test_loss_of_cooling_trips_and_the_trip_stops_the_feed():
    safety = shipped("chylla-haase-ekfmpc")["safety"]
    result = simulate(loss_of_cooling("ann_ekfmpc") | {"safety": safety})
    (trip,) = (event for event in result.events if event.kind == "trip")
    assert result.status == "tripped"
    assert 8300 < trip.time < 9600
    assert result["monomer_feed_rate"][trip.sample] > 0
    after = slice(trip.sample + 1, None)
    for tag in ("feed_valve", "valve_position", "monomer_feed_rate"):
        assert not result[tag][after].any()
    charge = result["monomer_mass"] + result["polymer_mass"]
    assert charge[after] == pytest.approx(charge[trip.sample], abs=1e-9)


def test_a_neural_master_runs_another_plant_in_other_units():
    scenario = shipped(events=[], clock={"duration": 3600})
    scenario["plant"]["noise"] = False
    inner = {"unit": "degC", "range": [70, 90], "initial": 77.7}
    scenario["setpoints"] = {"reaction_temperature": 63.9, "inner": inner}
    master = campaign("ann_ekfmpc", "A", "summer")["controllers"][0] | {
        "measurement": "reaction_temperature",
        "inner_measurements": ["reboiler_temperature"],
        "actuator": "inner",
        "heat_up_time": 300,
        "gain": 2,
    }
    master["network"] |= {"input_range": [0, 120], "output_range": [-150, 270]}
    scenario["controllers"] = [master, scenario["controllers"][1] | {"setpoint": "inner"}]
    result = simulate(scenario)
    assert result["reaction_temperature"][-30:] == pytest.approx(63.9, abs=0.02)


class ByHand:
    """A cascade around the plant, where the test decides when the laws start and are skipped."""

    def __init__(self, law, batch_number=3):
        self.scenario = load_scenario(campaign(law, "A", "summer", 1, batch_number=batch_number))
        self.plant, self.index = self.scenario.plant, 0
        self.plant.reset(1)
        inputs = dict.fromkeys(("feed_valve", "feed_factor", "impurity_factor"), 1)
        self.values = inputs | {"valve_position": 50, "jacket_temperature": 305.38}
        self.plant.apply(self.values)
        self.replace_laws()

    def replace_laws(self):
        self.laws = self.scenario.build_laws()
        for law in self.laws.values():
            law.start(self.sample())

    def sample(self):
        setpoints = self.values | {"reactor_temperature": 355.382}
        return Sample(1, self.index, 6.0 * self.index, self.plant.measure(), setpoints, self.values)

    def run_until(self, time, skipped=lambda index: False):
        """Return the largest deviation, degF."""
        peak = 0
        while 6 * self.index < time:
            for law in () if skipped(self.index) else self.laws.values():
                self.values = self.values | law.step(self.sample())
            self.plant.apply(self.values)
            self.plant.advance(6)
            self.index += 1
            peak = max(peak, 1.8 * abs(self.plant.measure()["reactor_temperature"] - 355.382))
        return peak


@pytest.mark.parametrize("law", MASTERS)
def test_new_controllers_take_over_during_the_feed_and_may_skip_samples(law):
    loop = ByHand(law)
    loop.run_until(3000)
    held = loop.values["jacket_temperature"]
    loop.replace_laws()
    loop.run_until(3006)
    # Feed preview has no integrator to set, and starts from its heat balance.
    assert loop.values["jacket_temperature"] == pytest.approx(
        held, abs=1 if law == "feed_preview" else 1e-9
    )
    assert loop.run_until(4800, skipped=lambda index: index % 10 == 0) < 0.5


@pytest.mark.study
@pytest.mark.timeout(300)
@pytest.mark.parametrize("law", MASTERS)
def test_a_reactor_that_went_cold_is_heated_again_without_overshoot(law):
    loop = ByHand(law)
    loop.run_until(6600)
    loop.values["valve_position"] = 0
    assert loop.run_until(7200, skipped=lambda _: True) > 10
    loop.replace_laws()
    loop.run_until(8700)
    assert loop.run_until(9600) < 1


def test_the_weights_adapt_but_not_across_a_gap():
    loop = ByHand("ann_ekfmpc")
    network = loop.laws["master"].network
    initial = network.weights
    loop.run_until(600)
    learnt = network.weights
    assert np.abs(np.subtract(learnt, initial)).max() > 1e-4
    loop.run_until(612, skipped=lambda index: index == 100)
    assert network.weights == learnt
    loop.run_until(618)
    assert network.weights != learnt


def test_the_calorimeter_finds_the_fouling_during_the_heat_up():
    loop = ByHand("feed_preview", batch_number=5)
    loop.run_until(1800)
    assert loop.laws["master"].calorimeter.fouling == pytest.approx(4 * 0.176, rel=0.02)


@pytest.mark.parametrize("position", [0, 10, 49.9, 50.1, 75, 100])
def test_the_valve_is_inverted(position):
    rise = -48 * 30 ** (-position / 50) if position < 50 else 15 * 30 ** (position / 50 - 2)
    assert valve_position(rise, -48, 15) == pytest.approx(position)


def test_within_its_gap_the_valve_takes_the_nearer_side():
    positions = [valve_position(rise, -48, 15) for rise in (-1.5, -0.81, -0.79, 0, 0.24, 0.26)]
    assert positions == [49.999, 49.999, 50, 50, 50, 50.001]
    assert valve_position(0, 0, 0) == 50


def test_the_slave_does_not_wind_up():
    slave = load_scenario(campaign("ann_ekfmpc", "A", "summer")).build_laws()["slave"]

    def position(setpoint):
        sample = Sample(1, 1, 6, {INLET: 350, OUTLET: 350}, {"jacket_temperature": setpoint}, {})
        return slave.step(sample)["valve_position"]

    for setpoint, stop in ((400, 100), (280, 0)):
        assert [position(setpoint) for _ in range(100)] == pytest.approx([stop] * 100)
        assert position(350) == 50


@pytest.mark.parametrize(
    ("law", "key", "value", "words"),
    [
        ("cascade_pi", "master.actuator", "feed_valve", "must be a slave's set point"),
        ("cascade_pi", "slave.actuator", "feed_valve", "must range from 0 to 100"),
        ("cascade_pi", "slave.cooling_water_temperature", 21, "270 to 450 K"),
        ("cascade_pi", "slave.steam_temperature", 177, "above cooling_water_temperature"),
        ("cascade_pi", "slave.outlet_measurement", "monomer_mass", "must be in 'K'"),
        ("ann_ekfmpc", "master.inner_measurements", ["monomer_mass"], "must be in 'K'"),
        ("ann_ekfmpc", "master.inner_measurements", [], "at least one tag"),
        ("ann_ekfmpc", "master.network.input_range", [10, 120], "must contain the range"),
        ("ann_ekfmpc", "master.network", NARROW_OUTPUT, "must contain input_range"),
        ("ann_mpc", "master.prediction_horizon", 10**6, "at most 200"),
        ("feed_preview", "master.model.batch_number", 3, "unknown key"),
    ],
)
def test_bad_settings_are_named(law, key, value, words):
    with pytest.raises(ScenarioError, match=f"controllers.{key}.*{words}"):
        simulate(campaign(law, "A", "summer"), overrides={f"controllers.{key}": value})
