import math

import pytest

from plantloop.core.messages import OutputMessage
from plantloop.core.signals import BadQuality
from plantloop.plant_server.engine.records import RunOutcome

from support.engine_bench import PUMPER, SLAVE, EngineBench


def test_the_third_silent_sample_sends_that_owners_actuators_safe():
    bench = EngineBench(PUMPER, SLAVE)
    bench.answer("pumper", pump=60)
    for _ in range(6):
        bench.answer("slave", valve=7)
        bench.wait(1)
    assert bench.column("pump") == [60, 60, 60, 60, 0, 0]
    assert bench.column("valve") == [7] * 6
    assert (bench.engine.state, bench.engine.reason) == ("safe", "controller 'pumper' is lost")


def test_one_answer_starts_the_count_again():
    bench = EngineBench(PUMPER)
    for _ in range(4):
        bench.answer("pumper", pump=60)
        bench.wait(3)
    assert set(bench.column("pump")) == {60}


@pytest.mark.parametrize(
    "values", [{"pump": math.nan}, {"pump": math.inf}, {}, {"pump": 1.0, "valve": 1.0}]
)
def test_an_invalid_answer_counts_as_none(values):
    bench = EngineBench(PUMPER)
    for _ in range(4):
        bench.answer("pumper", **values)
        bench.wait(1)
    assert bench.column("pump") == [40, 40, 40, 0]
    assert bench.column("valve") == [50] * 4
    assert bench.engine.counts["pumper"].refused == 4
    assert len(bench.happened("refused")) == 1


def test_a_value_out_of_range_is_clipped_and_the_law_sees_that():
    bench = EngineBench(PUMPER)
    bench.answer("pumper", pump=250)
    bench.wait(1)
    assert bench.answer("pumper", pump=-1).applied["pump"] == 100
    assert bench.plant.inputs["pump"] == 0
    assert bench.engine.counts["pumper"].clipped == 2


@pytest.mark.parametrize("reading", [math.nan, math.inf, BadQuality.NO_COMMUNICATION])
def test_a_law_is_skipped_while_its_measurement_is_bad(reading):
    bench = EngineBench(PUMPER, SLAVE)
    bench.plant.readings["level"] = reading
    roles = []
    for _ in range(5):
        roles.append((bench.answer("pumper", pump=60).role, bench.answer("slave", valve=7).role))
        bench.wait(1)
    assert roles == [("act", "act")] + [("follow", "act")] * 4
    assert bench.column("pump") == [60, 60, 60, 60, 0]
    assert math.isnan(bench.column("level")[1])
    assert list(bench.rows[1].faults) == ["level"]


def test_on_a_model_a_returning_controller_resumes_from_the_safe_value():
    bench = EngineBench(PUMPER)
    bench.answer("pumper", pump=60)
    bench.wait(5)
    sent = bench.answer("pumper", pump=5)
    assert (sent.restart, sent.applied["pump"]) == (True, 0)
    assert (bench.engine.state, bench.plant.inputs["pump"]) == ("running", 5)


def test_a_new_process_replaces_a_lost_controller():
    bench = EngineBench(PUMPER)
    bench.wait(4)
    bench.join("pumper")
    assert bench.answer("pumper", pump=5).restart
    assert bench.engine.state == "running"


def test_a_broken_connection_alone_changes_no_actuator():
    bench = EngineBench(PUMPER)
    bench.answer("pumper", pump=60)
    bench.engine.detach("pumper", bench.now)
    bench.wait(3)
    assert bench.plant.inputs["pump"] == 60
    bench.wait(1)
    assert bench.plant.inputs["pump"] == 0


def test_a_run_that_ends_with_a_lost_owner_has_failed():
    bench = EngineBench(PUMPER)
    bench.wait(4)
    bench.engine.stop(RunOutcome("interrupted"))
    assert bench.engine.outcome == ("failed", "controller 'pumper' is lost")


def test_a_laws_note_is_recorded_once_while_it_repeats():
    bench = EngineBench(PUMPER)
    for notes in [("fell back",), ("fell back",), (), ("fell back",)]:
        sent = bench.engine.collect("pumper")
        bench.engine.receive(
            "pumper", OutputMessage(1, sent.sample, {"pump": 1.0}, notes), bench.now
        )
        bench.wait(1)
    assert [event.sample for event in bench.happened("law_note")] == [0, 3]
