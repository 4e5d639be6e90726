"""Each check passes what the real engine does, and catches a planted breach."""

import math
import random
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from plantloop.core.messages import PrepareMessage, ReadyMessage
from plantloop.experiments.soak.audit import AuditedSample, RecordAudit
from plantloop.experiments.soak.findings import new_findings
from plantloop.experiments.soak.leak_check import ResourceReading, ResourceUsage, judge_growth
from plantloop.experiments.soak.schedule import schedule, watchdog_seconds
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.records import RunEvent
from plantloop.record.metrics import TimingSpread

from support.engine_bench import MASTER, PUMPER, SLAVE, EngineBench, FakeHardware

SPARE = replace(PUMPER, name="spare", standby=True)
MOVES = {"pumper": {"pump": 60}, "spare": {"pump": 61}, "master": {"target": 40}}
MOVES["slave"] = {"valve": 30}
PUMPING = {"pumper": MOVES["pumper"]}


def samples_of(bench):
    pumps, valves = bench.column("pump"), bench.column("valve")
    return [
        AuditedSample(*row[:2], *row[-4:], {"pump": pump, "valve": valve})
        for row, pump, valve in zip(bench.rows, pumps, valves, strict=True)
    ]


def audit(bench, samples=None, timeout=20, seconds=None, closed=None):
    findings, events = new_findings(), list(bench.events)
    auditor = RecordAudit(bench.plan, findings, timeout)
    for row in (samples := samples or samples_of(bench)):
        due = [event for event in events if event[:2] <= row[:2]]
        auditor.take(row, due)
        del events[: len(due)]
    auditor.close(seconds or samples[-1].wall_time, closed)
    return findings


def breached(findings):
    return {name: each.examples for name, each in findings.items() if each.verdict == "breached"}


@pytest.fixture
def outage():
    """A controller that is silent from sample 5 to sample 14."""
    bench = EngineBench(PUMPER)
    bench.run(5, **PUMPING)
    bench.run(10)
    bench.run(5, **PUMPING)
    return bench


def test_an_outage_that_ends_well_passes_and_is_counted(outage):
    findings = audit(outage, closed=20)
    assert not breached(findings)
    judged = {name: findings[name].judged for name in ("samples", "ranges", "safety", "recovery")}
    assert judged == {"samples": 20, "ranges": 40, "safety": 1, "recovery": 1}


def test_a_check_without_data_does_not_pass():
    bench = EngineBench(PUMPER)
    bench.run(5, **PUMPING)
    assert audit(bench)["safety"].verdict == audit(bench)["recovery"].verdict == "not judged"


@pytest.mark.parametrize("index", [0, 2])
def test_a_missing_sample_is_caught(outage, index):
    samples = samples_of(outage)
    del samples[index]
    assert breached(audit(outage, samples)) == {
        "samples": [f"sample {index} of batch 1 is missing"]
    }


def test_a_missing_end_of_a_batch_is_caught():
    bench = EngineBench(moves=3, batches=2)
    bench.wait(10)
    samples = samples_of(bench)
    assert not breached(audit(bench, samples))
    del samples[3]
    assert breached(audit(bench, samples)) == {"samples": ["sample 3 of batch 1 is missing"]}


def test_a_doubled_sample_is_caught_also_where_the_record_keeps_only_one(outage):
    samples = samples_of(outage)
    samples.insert(2, samples[2])
    assert breached(audit(outage, samples)) == {"samples": ["sample 2 of batch 1 is doubled"]}
    assert breached(audit(outage, closed=21)) == {
        "samples": ["the plant took 21 samples, and recorded 20"]
    }


def test_a_clock_that_stops_or_falls_behind_is_caught(outage):
    assert "stop after 19.0 of 60.0 s" in breached(audit(outage, seconds=60))["samples"][0]
    samples = samples_of(outage)
    samples[-1] = samples[-1]._replace(tick_lateness=9)
    assert "9.0 s behind" in breached(audit(outage, samples))["samples"][0]


@pytest.mark.parametrize("value", [100.001, -1, math.nan])
def test_an_actuator_out_of_range_is_caught(outage, value):
    samples = samples_of(outage)
    samples[1].actuators["pump"] = value
    assert list(breached(audit(outage, samples))) == ["ranges"]


@pytest.mark.parametrize("index", [8, 12])
def test_a_lost_owners_actuator_that_is_not_safe_is_caught(outage, index):
    samples = samples_of(outage)
    samples[index].actuators["pump"] = 60
    (words,) = breached(audit(outage, samples))["safety"]
    assert words.startswith(f"at sample {index} pump is 60, not its safe value 0")


@pytest.mark.parametrize("leaves", [False, True])
@pytest.mark.parametrize("standbys", [(), (SPARE,)])
def test_a_watchdog_that_never_acts_is_caught(monkeypatch, leaves, standbys):
    bench = EngineBench(PUMPER, *standbys)
    monkeypatch.setattr(bench.engine.ownership, "run_watchdog", lambda: None)
    spares = {each.name: MOVES[each.name] for each in standbys}
    bench.run(5, **PUMPING, **spares)
    if leaves:
        bench.engine.detach("pumper", bench.now)
    bench.run(4, **spares)
    assert not bench.happened("lost")
    assert breached(audit(bench))["safety"][0].startswith("at sample 8 pump is 60")


def test_a_hand_over_is_as_good_as_safe_values():
    bench = EngineBench(PUMPER, SPARE)
    bench.run(5, **PUMPING, spare=MOVES["spare"])
    bench.run(10, spare=MOVES["spare"])
    findings = audit(bench)
    assert 0 not in bench.column("pump")
    assert (findings["safety"].verdict, breached(findings)) == ("passed", {})


def test_a_late_recovery_and_none_at_all_are_caught(outage):
    assert "not back for 7.0 s" in breached(audit(outage, timeout=6))["recovery"][0]
    outage.run(8)
    fresh = audit(outage)
    assert (breached(fresh), fresh["recovery"].unjudged) == ({}, 1)
    outage.run(30)
    assert list(breached(audit(outage))) == ["recovery"]


def test_a_trip_is_caught_unless_a_stall_tripped_hardware(outage):
    outage.events.append(RunEvent(1, 19, 190, "error", "trip", "", "tripped: too hot"))
    assert breached(audit(outage)) == {"trips": ["at sample 19 it tripped: too hot"]}
    samples = samples_of(outage)
    samples[-1] = samples[-1]._replace(tick_lateness=1.5)
    assert list(breached(audit(outage, samples))) == ["trips"]
    outage.plan = replace(outage.plan, source="rig")
    findings = audit(outage, samples)
    assert (breached(findings), findings["trips"].unjudged) == ({}, 1)


@pytest.mark.parametrize("seed", range(24))
def test_no_mix_of_faults_and_stalls_makes_the_real_engine_look_wrong(seed):
    chance = random.Random(seed)
    slave = replace(SLAVE, every=chance.choice([1, 2]))
    hardware = FakeHardware() if seed % 2 else None
    batches = {"moves": 25, "batches": 99, "ready_timeout": 2} if seed % 3 == 0 else {}
    bench = EngineBench(
        PUMPER, MASTER, slave, *[SPARE][: seed % 4 // 2], hardware=hardware, **batches
    )
    engine, states = bench.engine, {each.name: "well" for each in bench.plan.controllers}
    for _ in range(300):
        name, state = chance.choice(list(states)), chance.choice(["well", "well", "mute", "gone"])
        if chance.random() < 0.3 and state != states[name]:
            if states[name] == "gone":
                bench.join(name)
            elif state == "gone":
                engine.detach(name, bench.now)
            states[name] = state
        for name in [name for name, state in states.items() if state == "well"] * 2:
            if isinstance(message := engine.collect(name), PrepareMessage):
                engine.receive(name, ReadyMessage(message.batch, {}), bench.now)
            elif message is not None:
                bench.reply(name, message, **MOVES[name])
        if hardware and (engine.needs_reset or set(states.values()) == {"well"}):
            with suppress(RefusedError):
                bench.reset()
        (bench.stall if chance.random() < 0.1 else bench.wait)(chance.choice([0.6, 1, 1, 2.7]))
    findings = audit(bench, timeout=math.inf, closed=engine.samples_closed)
    assert not breached(findings)
    assert findings["safety"].judged > 1


def growth_findings(megabytes, files=lambda _: 10, seconds=60):
    times = np.arange(0, seconds, 0.5).tolist()
    usage = ResourceUsage(
        "the server", 1, [ResourceReading(t, megabytes(t), t / 10, files(t)) for t in times]
    )
    judge_growth(usage, findings := new_findings(), links=2)
    return findings


@pytest.mark.parametrize(
    ("megabytes", "verdict"),
    [
        (lambda t: 100, "passed"),
        (lambda t: 60 + 4 * min(t, 12), "passed"),  # warm-up
        (lambda t: 100 + 30 * (t > 35), "passed"),  # a late import
        (lambda t: 100 + 50 * (t % 7 < 1), "passed"),  # a solver's scratch space
        (lambda t: 100 + 0.2 * t, "breached"),
        (lambda t: 100 + 8 * (t // 10), "breached"),
        (lambda t: 100 + 300 * (t > 35), "breached"),
    ],
)
def test_a_leak_is_told_from_warming_up(megabytes, verdict):
    findings = growth_findings(megabytes)
    assert (findings["memory"].verdict, findings["files"].verdict) == (verdict, "passed")


def test_leaking_files_are_caught():
    assert list(breached(growth_findings(lambda _: 100, lambda t: 10 + t // 5))) == ["files"]


def test_a_short_life_is_not_judged():
    memory = growth_findings(lambda t: 100 + 10 * t, seconds=5)["memory"]
    assert (memory.verdict, memory.unjudged) == ("not judged", 1)


def test_percentiles_are_within_a_bin_of_numpys():
    times = np.random.default_rng(1).lognormal(-6, 1, 5001)
    halves = [TimingSpread(coarse=True), TimingSpread(coarse=True)]
    for half, part in zip(halves, np.split(np.append(times, math.nan), 2), strict=True):
        half.add(part)
    figures = TimingSpread.total(halves).figures()
    assert list(figures.values()) == pytest.approx(np.percentile(times, [50, 99, 100]), rel=0.02)
    assert TimingSpread.total([]).figures() == {"p50": None, "p99": None, "max": None}


def test_the_times_of_every_sample_are_counted(outage):
    auditor, times = RecordAudit(outage.plan, new_findings(), 20), np.linspace(0.001, 0.1, 1234)
    for index, seconds in enumerate(times):
        auditor.take(AuditedSample(1, index, index, seconds, math.nan, 0, {}), [])
    lateness = auditor.figures().tick_lateness
    latency = auditor.figures().loop_latency
    assert (lateness.count, lateness.figures()["max"], latency.count) == (1234, 0.1, 0)


@pytest.mark.parametrize("seconds", [1, 10, 30, 1800, 7_000_000])
def test_the_schedule_is_seeded_and_kills_everyone_early(seconds):
    plan = EngineBench(PUMPER, SPARE, SLAVE, speed=100).plan
    blows = schedule(plan, seconds, 3, 1)
    assert blows == schedule(plan, seconds, 3, 1) == sorted(blows)
    assert schedule(plan, seconds, 4, 1) != blows != schedule(plan, seconds, 3, 2)
    kills = [blow for blow in blows if blow.kind == "kill"]
    assert {blow.controller for blow in kills} == {"pumper", "spare", "slave"}
    assert kills[-1].at <= 0.3 * seconds
    assert blows[-1].at + blows[-1].seconds < seconds
    assert len(blows) < 2000
    if seconds >= 10:
        assert {blow.kind for blow in blows} == {"kill", "freeze", "disconnect"}
        assert min(blow.seconds for blow in blows) >= watchdog_seconds(plan)
