"""The Chylla-Haase reactor in open loop."""

import pickle

import numpy as np
import pytest

from plantloop import RunError, ScenarioError, simulate
from plantloop.models.plants.chylla_haase import ChyllaHaaseParameters, ChyllaHaaseReactor
from plantloop.scenario.loading import load_scenario

TEMPERATURES = ("reactor_temperature", "jacket_inlet_temperature", "jacket_outlet_temperature")


def open_loop(valve, duration, disturbances=None, clock=None, **parameters):
    events = [{"at": at, "actuators": {"valve_position": value}} for at, value in valve.items()]
    if disturbances:
        events.append({"at": 0, "disturbances": disturbances})
    plant = {"model": "chylla_haase", "parameters": parameters}
    return simulate(
        {"plant": plant, "clock": {"duration": duration, **(clock or {})}, "events": events}
    )


def assert_rows(result, rows):
    """The rows are from an independent calculation with steps of 0.1 s."""
    for time, (*temperatures, feed, monomer, polymer) in rows.items():
        (row,) = np.flatnonzero(result["time"] == time)
        assert [result[tag][row] for tag in TEMPERATURES] == pytest.approx(temperatures, abs=2e-3)
        assert result["monomer_feed_rate"][row] == feed
        masses = result["monomer_mass"][row], result["polymer_mass"][row]
        assert masses == pytest.approx((monomer, polymer), abs=2e-4)


@pytest.mark.parametrize("sample_time", [6, 7.5, 20])
def test_product_a_in_summer_at_any_sample_time(sample_time):
    result = open_loop({0: 100, 420: 50, 1800: 45}, 3600, clock={"sample_time": sample_time})
    rows = {
        60: (306.128993, 323.688408, 311.510153, 0, 0, 11.227),
        1800: (357.946265, 358.395539, 358.381934, 0.00756, 0, 11.227),
        3600: (350.290533, 338.647756, 340.260574, 0.00756, 1.196513, 23.638487),
    }
    assert_rows(result, rows)


def test_product_b_in_winter_fouled_and_disturbed():
    disturbances = {"impurity_factor": 1.1, "feed_factor": 0.9}
    case = {"product": "B", "season": "winter", "batch_number": 5}
    result = open_loop({0: 100, 600: 50, 2400: 49}, 7800, disturbances, **case)
    rows = {
        600: (322.262740, 389.519622, 381.197752, 0, 0, 11.01),
        2400: (356.957419, 357.395896, 357.387451, 0.006048, 2.291683, 11.984237),
        7800: (323.459058, 307.129900, 307.855310, 0, 1.425782, 32.445658),
    }
    assert_rows(result, rows)


def test_each_batch_of_a_run_is_the_next_batch_number():
    run = open_loop({0: 100}, 300, clock={"batches": 3}, batch_number=2)
    batches = [run["reactor_temperature"][run["batch"] == batch] for batch in (1, 2, 3)]
    for number, batch in enumerate(batches, 2):
        alone = open_loop({0: 100}, 300, batch_number=number)
        np.testing.assert_array_equal(batch, alone["reactor_temperature"])
    assert batches[0][-1] > batches[1][-1] > batches[2][-1]


def test_the_mass_fed_is_exact_for_a_window_off_the_grid():
    result = open_loop({}, 120, feed_windows=[[10.1, 47.77]])
    fed = result["monomer_mass"][-1] + result["polymer_mass"][-1] - 11.227
    assert fed == pytest.approx(0.00756 * 37.67, rel=1e-9)


def test_delays_shorter_than_a_step_and_a_stiff_utility_join_their_limits():
    def inlet(delay, lag):
        delays = {"jacket_delay": delay, "recirculation_delay": delay}
        return open_loop({0: 80}, 60, utility_time_constant=lag, **delays)[TEMPERATURES[1]]

    assert inlet(0, 40) == pytest.approx(inlet(1e-3, 40), abs=1e-3)
    assert inlet(0.5999, 40) == pytest.approx(inlet(0.6001, 40), abs=1e-3)
    assert inlet(15, 1e-4) == pytest.approx(inlet(15, 1e-3), abs=1e-2)


def test_memory_does_not_grow_with_time():
    reactor = ChyllaHaaseReactor(ChyllaHaaseParameters())
    reactor.reset(1)
    reactor.apply({"valve_position": 60, "feed_valve": 1, "feed_factor": 1, "impurity_factor": 1})
    sizes = []
    for seconds in (60, 3000):
        reactor.advance(seconds)
        sizes.append(len(pickle.dumps(reactor)))
    assert sizes[1] < sizes[0] + 100


def test_a_sample_of_years_is_refused_at_once():
    with pytest.raises(RunError, match="3600 s at most"):
        open_loop({}, 1e9, clock={"sample_time": 1e9})


def test_product_and_season_still_act_on_a_resolved_scenario():
    plant = {"model": "chylla_haase", "parameters": {"water_mass": 40}}
    resolved = load_scenario({"plant": plant}).resolved
    changes = [("plant.parameters.product", "B"), ("plant.parameters.season", "winter")]
    reactor = load_scenario(resolved, changes).plant.parameters
    assert (reactor.rate_prefactor, reactor.cooling_water_temperature) == (20, 278.71)
    assert reactor.water_mass == 40


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("product", "C", "must be 'A' or 'B'"),
        ("season", ["winter"], "must be 'summer' or 'winter'"),
        ("batch_number", 6, "at most 5"),
        ("ambient_temperature", 25, "must be in kelvin"),
        ("jacket_delay", -1, "at least 0"),
        ("feed_windows", [[600, 60]], "start before end"),
        ("feed_windows", [[0, 600], [300, 900]], "without overlap"),
    ],
)
def test_bad_parameters_are_named(key, value, words):
    with pytest.raises(ScenarioError, match=f"plant.parameters.{key}: .*{words}"):
        open_loop({}, 60, **{key: value})
