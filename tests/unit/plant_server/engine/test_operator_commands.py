import pytest

from plantloop.plant_server.engine.errors import OwnedError

from support.engine_bench import OPERATOR, PUMPER, EngineBench

PUMPING = {"pumper": {"pump": 60}}


def test_manual_holds_the_value_and_automatic_starts_from_the_operators():
    bench = EngineBench(PUMPER)
    bench.run(1, **PUMPING)
    bench.operator.set_manual("pumper", True, OPERATOR, bench.now)
    bench.run(1, pumper={"pump": 99})
    bench.write("pump", 25)
    bench.wait(10)
    bench.operator.set_manual("pumper", False, OPERATOR, bench.now)
    with pytest.raises(OwnedError):
        bench.write("pump", 26)
    sent = bench.run(2, **PUMPING)["pumper"]
    assert (sent.restart, sent.applied["pump"]) == (True, 25)
    assert bench.column("pump") == [60, 60, *[25] * 11, 60]


def test_stop_is_a_trip_that_names_its_sender():
    bench = EngineBench(PUMPER)
    bench.operator.stop(OPERATOR)
    bench.run(2, **PUMPING)
    assert bench.column("pump") == [0, 0]
    assert "the operator stopped the plant" in bench.engine.reason
    bench.reset()
    assert bench.happened("reset")[0].message == "the operator reset the plant"


def test_a_pause_takes_no_sample_and_leaves_none_to_catch_up():
    bench = EngineBench()
    bench.wait(1.25)
    bench.operator.set_paused(True, OPERATOR, bench.now)
    bench.wait(500)
    bench.operator.set_paused(False, OPERATOR, bench.now)
    assert bench.engine.process.sample == 1
    assert bench.engine.next_tick() == pytest.approx(bench.now + 0.75)


def test_a_new_speed_keeps_the_share_of_the_sample_that_has_passed():
    bench = EngineBench()
    bench.wait(7.25)
    bench.operator.set_speed(5, OPERATOR, bench.now)
    assert bench.engine.next_tick() == pytest.approx(bench.now + 1.5)
    bench.wait(10)
    assert bench.engine.process.sample == 12
