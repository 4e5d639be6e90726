import pytest

from plantloop.core.plan import ScheduledEvent

from support.engine_bench import PUMPER, SLAVE, EngineBench, FakePlant


def run_batch(bench, *moves):
    for move in moves:
        bench.answer("pumper", pump=move)
        bench.wait(1)
    return bench.answer("pumper")


def test_a_batch_has_n_moves_and_the_law_gets_sample_n():
    bench = EngineBench(PUMPER, moves=2)
    last = run_batch(bench, 11, 12)
    bench.wait(0)
    assert (last.role, last.sample, last.complete) == ("end", 2, True)
    assert bench.column("pump") == [11, 12, 12]
    assert len(bench.plant.acted) == 2
    assert bench.engine.outcome.status == "completed"


def test_each_batch_starts_from_the_initial_values():
    bench = EngineBench(PUMPER, moves=2, batches=2)
    bench.write("rain", 4)
    run_batch(bench, 11, 12)
    bench.wait(0)
    bench.get_ready("pumper")
    bench.wait(0)
    sent = bench.engine.collect("pumper")
    assert (sent.batch, sent.sample, sent.restart) == (2, 0, True)
    assert bench.plant.inputs == {"pump": 40, "valve": 50, "rain": 1}
    assert bench.plant.resets == [1, 2]


def test_work_between_batches_costs_no_deadline():
    bench = EngineBench(PUMPER, moves=1, batches=2)
    bench.answer("pumper", pump=1)
    bench.wait(21)
    bench.answer("pumper")
    bench.wait(5)
    assert bench.engine.state == "waiting"
    bench.get_ready("pumper")
    bench.wait(0)
    run_batch(bench, 2)
    assert bench.column("pump") == [1, 1, 2, 2]
    assert bench.engine.counts["pumper"].missed_deadlines == 0


def test_the_wait_between_batches_is_bounded():
    bench = EngineBench(PUMPER, moves=1, batches=2, ready_timeout=7)
    run_batch(bench, 1)
    bench.wait(6.9)
    assert bench.engine.state == "waiting"
    bench.wait(0.1)
    assert bench.engine.state == "running"
    assert bench.happened("not_ready")[0].subject == "pumper"


def test_a_batch_in_which_the_law_was_lost_is_not_complete():
    bench = EngineBench(PUMPER, moves=6)
    bench.wait(4)
    assert not run_batch(bench, 1, 2).complete


def test_a_lost_owners_actuator_stays_safe_in_the_next_batch():
    bench = EngineBench(SLAVE, moves=4, batches=2, ready_timeout=1)
    bench.wait(100)
    assert bench.column("valve") == [50, 50, 50] + [100] * 7


def test_an_event_comes_in_every_batch_from_its_first_on():
    bench = EngineBench(
        moves=2, batches=3, changes=[ScheduledEvent(10, {"rain": 3.0}, from_batch=2)]
    )
    bench.wait(20)
    assert bench.column("rain") == [1, 1, 1, 1, 3, 3, 1, 3, 3]


@pytest.mark.parametrize("error", [OSError, SystemExit])
def test_a_plant_that_raises_fails_the_run_and_shows_no_old_reading(error):
    class Broken(FakePlant):
        def advance(self, seconds):
            raise error("gone")

    bench = EngineBench(plant=Broken())
    bench.wait(5)
    assert bench.engine.outcome.status == "failed"
    assert f"at sample 1 of batch 1 (10 s): {error.__name__}: gone" in bench.engine.reason
    assert set(bench.engine.process.faults) == {"level", "heat"}
