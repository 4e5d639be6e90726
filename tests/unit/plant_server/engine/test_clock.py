import pytest

from plantloop import Wiring
from plantloop.core.plan import ControllerPlan
from plantloop.plant_server.engine.engine import NEVER
from plantloop.plant_server.engine.errors import RefusedError

from support.engine_bench import PUMPER, SLAVE, EngineBench


def test_the_clock_starts_once_every_controller_has_attached():
    bench = EngineBench(PUMPER, SLAVE, start=False)
    bench.join("pumper")
    bench.wait(1000)
    assert (bench.engine.state, bench.engine.reason) == ("waiting", "waiting for slave")
    bench.join("slave")
    bench.wait(0)
    assert bench.engine.state == "running"


def test_without_controllers_the_clock_starts_at_once():
    bench = EngineBench()
    bench.wait(3)
    assert [row.time for row in bench.rows] == [0, 10, 20]


def test_late_ticks_do_not_add_up():
    bench = EngineBench()
    start = bench.now
    for sample in range(1, 1001):
        assert bench.engine.next_tick() == pytest.approx(start + sample, abs=1e-9)
        bench.engine.tick(start + sample + 0.3)
    assert bench.rows[-1].tick_lateness == pytest.approx(0.3)


def test_an_answer_acts_from_its_own_sample_on():
    bench = EngineBench(PUMPER)
    bench.wait(0.25)
    assert bench.answer("pumper", pump=60).applied["pump"] == 40
    bench.wait(1)
    assert bench.column("pump") == [60]
    assert bench.plant.acted[0]["pump"] == 60
    assert bench.rows[0].loop_latency == 0.25


def test_a_missing_answer_holds_the_value_and_a_late_one_is_dropped():
    bench = EngineBench(PUMPER)
    bench.answer("pumper", pump=60)
    bench.wait(1)
    old = bench.engine.collect("pumper")
    bench.wait(1)
    bench.reply("pumper", old, pump=99)
    bench.wait(1)
    assert bench.column("pump") == [60, 60, 60]
    assert [row.missed_deadlines for row in bench.rows] == [0, 1, 1]
    assert bench.engine.counts["pumper"].late_answers == 1


def test_a_slow_controller_skips_to_the_newest_sample():
    bench = EngineBench(PUMPER, watchdog_samples=10)
    bench.answer("pumper", pump=60)
    bench.wait(4)
    assert bench.answer("pumper", pump=61).sample == 4
    assert bench.engine.counts["pumper"].skipped_samples == 3
    assert len(bench.happened("skipped")) == 1


def test_a_model_catches_up_after_a_stall_and_loses_no_controller():
    bench = EngineBench(PUMPER)
    bench.answer("pumper", pump=60)
    bench.stall(20.5)
    assert bench.engine.process.sample == 20
    assert len(bench.plant.acted) == 20
    assert len(bench.happened("stall")) == 1
    assert bench.engine.state == "running"
    assert bench.plant.inputs["pump"] == 60


def test_a_controller_is_due_on_every_nth_sample_only():
    bench = EngineBench(ControllerPlan("pumper", PUMPER.wiring, every=3), start=False)
    assert bench.engine.attach("pumper", PUMPER.wiring, bench.now).sample_time == 30
    bench.get_ready("pumper")
    bench.wait(0)
    offered = []
    for _ in range(7):
        if bench.engine.has_message("pumper"):
            offered.append(bench.answer("pumper", pump=1).sample)
        bench.wait(1)
    assert offered == [0, 3, 6]
    assert bench.engine.counts["pumper"].missed_deadlines == 0


def test_lockstep_moves_as_soon_as_everyone_has_answered():
    bench = EngineBench(PUMPER, SLAVE, speed=None)
    bench.answer("pumper", pump=1)
    bench.wait(5)
    assert bench.engine.process.sample == 0
    bench.answer("slave", valve=2)
    bench.wait(0)
    assert bench.engine.process.sample == 1


def test_lockstep_names_a_silent_controller_and_goes_on_without_it():
    bench = EngineBench(PUMPER, SLAVE, speed=None, lockstep_timeout=4)
    bench.answer("slave", valve=2)
    bench.wait(4)
    assert "controller 'pumper' is lost: it was silent for 4 s" in bench.happened("lost")[0].message
    bench.answer("slave", valve=3)
    bench.wait(0)
    assert bench.column("pump") == [0, 0]


def test_an_endless_lockstep_run_waits_once_every_controller_is_lost():
    bench = EngineBench(PUMPER, speed=None)
    bench.wait(10)
    assert bench.engine.next_tick() == NEVER


def test_a_client_steps_a_lockstep_plant_without_controllers():
    bench = EngineBench(speed=None, moves=2, batches=2)
    assert [bench.engine.step(bench.now) for _ in range(5)] == [1, 2, 0, 1, 2]
    assert bench.engine.state == "finished"
    with pytest.raises(RefusedError):
        bench.engine.step(bench.now)


@pytest.mark.parametrize(("controllers", "speed"), [((), 10.0), ((PUMPER,), None)])
def test_step_is_refused_in_any_other_case(controllers, speed):
    with pytest.raises(RefusedError):
        EngineBench(*controllers, speed=speed).engine.step(100)


@pytest.mark.parametrize(
    ("name", "wiring", "words"),
    [
        ("pumpr", PUMPER.wiring, "did you mean 'pumper'"),
        ("pumper", Wiring(writes=["valve"]), "reads and writes other tags"),
        ("pumper", PUMPER.wiring, "already attached"),
    ],
)
def test_an_unknown_controller_cannot_attach(name, wiring, words):
    with pytest.raises(RefusedError, match=words):
        EngineBench(PUMPER).engine.attach(name, wiring, 100)
