import pytest

from plantloop.core.plan import ScheduledEvent, TripLimit
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.errors import RefusedError

from support.engine_bench import PUMPER, EngineBench

TRIPS = [TripLimit("heat", above=80, below=5)]


def tripped(*controllers, reading=81.0, **plan):
    bench = EngineBench(*controllers, trips=TRIPS, **plan)
    bench.plant.readings["heat"] = reading
    bench.wait(1)
    return bench


@pytest.mark.parametrize("reading", [80.001, 4.999])
def test_a_trip_sends_every_actuator_safe_in_the_same_sample(reading):
    bench = tripped(PUMPER, reading=reading)
    assert bench.engine.state == "tripped"
    assert bench.answer("pumper", pump=60).role == "follow"
    bench.wait(1)
    assert bench.plant.acted[1] == {"pump": 0, "valve": 100, "rain": 1}


@pytest.mark.parametrize("reading", [80.0, 5.0])
def test_a_reading_at_the_limit_does_not_trip(reading):
    assert tripped(reading=reading).engine.state == "running"


def test_a_trip_latches_while_the_clock_goes_on():
    bench = tripped()
    bench.plant.readings["heat"] = 20.0
    bench.wait(50)
    assert (bench.engine.state, bench.engine.process.sample) == ("tripped", 51)


def test_reset_is_refused_while_the_cause_lasts():
    bench = tripped()
    with pytest.raises(RefusedError, match="heat is 81 K, above its limit of 80"):
        bench.reset()
    bench.plant.readings["heat"] = BadQuality.SENSOR_FAILURE
    bench.wait(1)
    with pytest.raises(RefusedError, match="heat is Bad"):
        bench.reset()
    assert bench.engine.state == "tripped"


def test_after_a_reset_laws_start_from_the_safe_values():
    bench = tripped(PUMPER)
    bench.plant.readings["heat"] = 20.0
    bench.wait(1)
    bench.reset()
    bench.wait(1)
    sent = bench.answer("pumper", pump=3)
    assert (sent.role, sent.restart, sent.applied["pump"]) == ("act", True, 0)
    assert bench.plant.inputs == {"pump": 3, "valve": 100, "rain": 1}


def test_a_trips_sensor_that_stays_bad_trips_too():
    bench = tripped(reading=BadQuality.NO_COMMUNICATION)
    bench.wait(1)
    assert bench.engine.state == "running"
    bench.wait(1)
    assert bench.engine.reason == "heat has been Bad for 3 samples"


def test_neither_a_client_nor_an_event_moves_a_tripped_plant():
    bench = tripped(changes=[ScheduledEvent(20, {"pump": 70.0, "rain": 2.0})])
    with pytest.raises(RefusedError):
        bench.write("pump", 10)
    bench.wait(3)
    assert bench.plant.inputs == {"pump": 0, "valve": 100, "rain": 2}


def test_a_trip_outlasts_the_batch_and_decides_the_outcome():
    bench = tripped(moves=2, batches=2)
    bench.plant.readings["heat"] = 20.0
    bench.wait(10)
    assert bench.column("pump") == [40, 0, 0, 0, 0, 0]
    assert bench.engine.outcome.status == "tripped"
