"""``plantloop replay`` on recorded runs."""

import csv
import random
import sqlite3
import zlib
from contextlib import closing, suppress
from unittest import mock

import pytest
import serial

from plantloop import InputError, Law, RunError, Wiring, simulate
from plantloop.configs import shipped_scenarios
from plantloop.controllers import laws
from plantloop.controllers.runner import LawRunner
from plantloop.core.logs import open_log
from plantloop.core.plugins import shipped_names
from plantloop.experiments.replay.recorded_run import RecordedRun
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.errors import RefusedError
from plantloop.plant_server.engine.operator_commands import OperatorCommands
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.record.data import RunHeader
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.record.recorder import Recorder
from plantloop.record.resume import read_resume_state
from plantloop.scenario.loading import load_scenario

from support.commands import read_summary, write_scenario
from support.engine_bench import OPERATOR
from support.in_process_cli import command
from support.other_laws import OTHER_LAWS
from support.protection import PI, bath
from support.scenarios import USER_CODE, cascade, misbehaving, shipped

GAIN = "controllers.reboiler.gain"


def record(scenario, folder, overrides=None):
    """Run in-process into a folder, without the report, which takes longer than the run."""
    with mock.patch.object(RunFolder, "derive"):
        return simulate(scenario, overrides=overrides, out=folder)


def compare(folder, scenario=None, overrides=()):
    run = RecordedRun(folder, scenario and str(scenario), dict(overrides).items())
    return {each.plan.name: run.replay(each) for each in run.select(None)}


def assert_same(comparisons):
    for each in comparisons.values():
        assert not each.differs, each
        assert all(tally.compared and tally.largest == 0 for tally in each.counts.values()), each


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    record("rd-column-pi", folder := tmp_path_factory.mktemp("replay") / "run")
    return folder


def test_unchanged_nothing_differs_and_the_folder_is_left_alone(column):
    before = {path: path.read_bytes() for path in column.rglob("*.*")}
    status, output = command("replay", column)
    assert (status, output.splitlines()[-1]) == (0, "all 360 moves are the same")
    assert before == {path: path.read_bytes() for path in column.rglob("*.*")}


def test_a_changed_gain_differs_by_what_the_formula_says(column, tmp_path):
    out = tmp_path / "moves.csv"
    status, output = command("replay", column, "--set", f"{GAIN}=50", "--out", out)
    assert status == 1
    assert "'reboiler' first differs at sample 0 of batch 1 (0 s): reboiler_duty was" in output
    assert "'reaction'" not in output
    with out.open(newline="") as file:
        moves = [row for row in csv.DictReader(file) if row["tag"] == "reboiler_duty"]
    # Away from the limits, twice the gain gives twice the step from the value that was applied.
    before, then, now = (
        float(moves[k][c]) for k, c in [(5, "recorded"), (6, "recorded"), (6, "replayed")]
    )
    assert now - before == pytest.approx(2 * (then - before))
    assert now - then > 10


@pytest.mark.parametrize(("law", "key"), [("pid", "form"), ("decoupled_pid", "pid_form")])
def test_a_record_that_names_no_form_ran_in_velocity_form(law, key, tmp_path):
    scenario, overrides = "rd-column-pi", {"controllers.0.derivative_time": 300}
    if law == "decoupled_pid":
        scenario, overrides = OTHER_LAWS[law]
        overrides = overrides | {"controllers.0.law": law, "clock.duration": 600}
        overrides["controllers.0.derivative_times"] = [300, 300]
    record(scenario, tmp_path / "run", overrides | {f"controllers.0.{key}": "velocity"})
    resolved = tmp_path / "run" / "scenario.toml"
    resolved.write_text(resolved.read_text().replace(f'\n{key} = "velocity"', ""))
    assert_same(compare(tmp_path / "run"))
    changed = compare(tmp_path / "run", overrides={f"controllers.0.{key}": "position"})
    assert any(each.differs for each in changed.values())


def test_small_differences_can_be_allowed_and_one_controller_chosen(column):
    change = ("replay", column, "--set", f"{GAIN}=25.001")
    assert command(*change).status == 1
    assert command(*change, "--tolerance", 0.01).status == 0
    assert "all 180 moves are the same" in command(*change, "--name", "reaction").output


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "clock.duration=10"], "a replay can change only controllers"),
        (["--set", "controllers.reboiler.gian=1"], "did you mean 'gain'?"),
        (["--set", "controllers=[]"], "has no controllers"),
        (["--name", "reboil"], "did you mean 'reboiler'?"),
        (["--scenario", "rd-column-p"], "did you mean 'rd-column-pi'?"),
        (["--scenario", "semibatch-inmpc"], "there is no measurement 'temperature'"),
        (["--tolerance", "nan"], "must be finite"),
        (["--out", __file__], "is never overwritten"),
    ],
)
def test_bad_input_gets_one_message(column, options, words):
    status, output = command("replay", column, *options)
    assert (status, output.count("\n"), words in output) == (2, 1, True), output


def test_a_refused_replay_leaves_no_file_in_the_way_of_the_next(column, tmp_path):
    out = tmp_path / "moves.csv"
    with mock.patch.object(RecordedRun, "replay", side_effect=InputError("the record is damaged")):
        assert command("replay", column, "--out", out).status == 2
    assert command("replay", column, "--out", out).status == 0


def test_a_replay_that_compares_nothing_does_not_pass(tmp_path):
    scenario = shipped(clock={"duration": 100})
    scenario["controllers"].append(scenario["controllers"][0] | {"name": "spare", "standby": True})
    record(scenario, tmp_path / "run")
    status, output = command("replay", tmp_path / "run", "--name", "spare")
    assert (status, output.splitlines()[-1]) == (1, "there is no move to compare")


def test_a_folder_that_is_no_run_is_named(tmp_path):
    assert command("replay", tmp_path) == (
        2,
        f"error: {tmp_path} is not a run folder: it has no run.sqlite\n",
    )


def test_an_edited_law_is_compared_and_its_failure_shown(project):
    record("scenario.toml", "run", {"clock.duration": 100})
    text = (project / "my_law.py").read_text()
    (project / "new.py").write_text(text.replace("+ move}", "+ move + 0 / (sample.index - 5)}"))
    status, output = command("replay", "run", "--set", "controllers.heating.law=new.py:MyLaw")
    assert status == 1
    assert "fails at sample 5 of batch 1, unlike in the run: ZeroDivisionError" in output
    assert f"new.py, line {len(text.splitlines())})" in output


def test_a_failure_of_the_run_happens_again(tmp_path):
    with pytest.raises(RunError):
        record(misbehaving("raise"), tmp_path / "run")
    status, output = command("replay", tmp_path / "run")
    assert (status, "fails at sample 5 of batch 1, as in the run" in output) == (0, True)
    output = command("replay", tmp_path / "run", "--set", "controllers.heater.how=").output
    assert "does not fail at sample 5 of batch 1, as it did in the run" in output


def test_faults_a_kill_and_a_trip_change_nothing(tmp_path):
    scenario = cascade(duration=40, batches=3)
    scenario["controllers"][1] |= {"every": 2}
    scenario["controllers"] += [scenario["controllers"][0] | {"name": "spare", "standby": True}]
    faults = [
        {"measurement": "content", "kind": "dropout", "probability": 0.3, "duration": 9},
        {"actuator": "heater", "kind": "stuck", "duration": 3},
        {"controller": "master", "kind": "kill"},
        {"controller": "slave", "kind": "cut", "duration": 5},
    ]
    scenario["events"] = [{"at": 6 * k + 2, "fault": fault} for k, fault in enumerate(faults)]
    spike = {"measurement": "jacket", "kind": "spike", "size": 500}
    scenario["events"].append({"at": 30, "from_batch": 3, "fault": spike})
    scenario["safety"] = {"trips": [{"measurement": "jacket", "above": 200}]}
    result = record(scenario, tmp_path / "run")
    assert {"took_over", "bad_input", "detached", "trip"} <= {e.kind for e in result.events}
    comparisons = compare(tmp_path / "run")
    assert_same(comparisons)
    assert "has no move to compare at" in comparisons["slave"].remarks[0]


class Elephant(Law):
    """Its move depends on every call that it has ever had, and on every value in them."""

    wiring = Wiring(measurements=["jacket"], setpoints=["target", "content"], writes=["heater"])
    digest = 0

    def take(self, *given):
        self.digest = zlib.crc32(repr(given).encode(), self.digest)

    def prepare(self, batch):
        self.take(batch)

    def start(self, sample):
        self.take("start", sample)

    def follow(self, sample):
        self.take("follow", sample)

    def step(self, sample):
        self.take(sample, sample.setpoint_at("content", sample.time + 3))
        return {"heater": self.digest % 120}

    def end_batch(self, sample, complete):
        self.take(sample, complete)

    def export_memory(self):
        return {"digest": self.digest}

    def import_memory(self, memory):
        self.digest = memory["digest"]


def chaotic_run(scenario, folder, chance, samples):
    """Run on a made-up real-time clock, with slow and dying controllers and a busy operator."""
    resume_state = read_resume_state(folder, scenario) if folder.record.exists() else None
    with open_log(None) as log:
        recorder = Recorder(folder, RunHeader.of(scenario, "chaos", "realtime"), scenario, log)
        engine = Engine(scenario.plan, scenario.plant, recorder.emit, None, resume_state)
        operator, runners, replies, now = OperatorCommands(engine), {}, {}, 0.0
        while engine.outcome is None and engine.samples_closed < samples:
            now += 0.1
            for name, each in scenario.controllers.items():
                if name in runners and chance.random() < 0.002:
                    engine.detach(name, now)
                    del runners[name]
                elif name not in runners:
                    context = engine.attach(name, each.plan.wiring, now)
                    law = each.build_law(context, engine.ownership[name].memory)
                    runners[name], replies[name] = LawRunner(law, each.plan.wiring), (0, None)
                elif now >= replies[name][0]:
                    engine.receive(name, replies[name][1], now)
                    message = engine.collect(name)
                    delay = 4 * chance.random() if message and chance.random() < 0.1 else 0
                    replies[name] = now + delay, message and runners[name].handle(message)
            if chance.random() < 0.03 and engine.started:
                meddle(operator, chance, now)
            engine.tick(now)
        engine.stop(RunOutcome("interrupted"))
        recorder.close(engine)


def meddle(operator, chance, now):
    name = chance.choice(["slave", "spare", "master"])
    action = chance.choice(
        [
            lambda: operator.hand_over(name, OPERATOR),
            lambda: operator.set_manual(name, chance.random() < 0.3, OPERATOR, now),
            lambda: operator.write("heater", 50 * chance.random(), OPERATOR, now),
            lambda: operator.write("content", 50 * chance.random(), OPERATOR, now),
            lambda: (operator.stop(OPERATOR), operator.reset(OPERATOR)),
        ]
    )
    with suppress(RefusedError):
        action()


@pytest.mark.parametrize("seed", range(3))
def test_late_answers_an_operator_and_a_resumption_change_nothing(tmp_path, seed):
    scenario = cascade(duration=60, batches=4)
    scenario["controllers"][0] = {"name": "slave", "law": Elephant}
    scenario["controllers"].append({"name": "spare", "law": Elephant, "standby": True})
    folder, chance = (
        RunFolder.create(tmp_path / "run", load_scenario(scenario)),
        random.Random(seed),
    )
    for samples in (100, 1000):
        chaotic_run(load_scenario(scenario), folder, chance, samples)
    kinds = {event.kind for event in read_run(folder.record).events}
    assert {"missed_deadline", "skipped", "took_over", "trip", "run_resumed", "detached"} <= kinds
    assert_same(compare(folder.path))


def test_a_learner_gets_back_its_own_memory_after_a_restart(tmp_path):
    kill = {"at": 2, "from_batch": 3, "fault": {"controller": "c", "kind": "kill"}}
    law = {"name": "c", "law": f"{USER_CODE}:Learner"}
    scenario = cascade(duration=5, batches=4) | {"controllers": [law], "events": [kill]}
    assert record(scenario, tmp_path / "run")["heater"][-1] == 32
    assert_same(compare(tmp_path / "run"))


def test_the_stored_form_of_a_call_still_reads(tmp_path):
    scenario = shipped(events=[], clock={"duration": 10})
    record(scenario, tmp_path / "run")
    wiring = '{"measurements": [T], "setpoints": [T], "writes": ["reboiler_duty"], "plans": []}'
    build = f'{{"wiring": {wiring}, "every": 1, "applied": ["reboiler_duty"], "memory": null}}'
    # 77, 77 and 300 given, and 300 answered, as little-endian doubles.
    numbers = bytes.fromhex("0000000000405340" * 2 + "0000000000c07240" * 2)
    calls = [
        ("build", b"", build.replace("[T]", '["reboiler_temperature"]')),
        ("prepare", b"", None),
        ("act", numbers, '{"restart": true}'),
    ]
    with closing(sqlite3.connect(tmp_path / "run" / "run.sqlite")) as connection, connection:
        connection.execute("DELETE FROM calls WHERE controller = 'reboiler'")
        connection.executemany("INSERT INTO calls VALUES ('reboiler', 1, 0, ?, ?, ?)", calls)
    assert_same(compare(tmp_path / "run"))


def short(name):
    """Return overrides that put a shipped scenario on its model, with just enough batches."""
    overrides = {"plant.source": "model", "plant.twin": False, "rig": None, "opcua": None}
    if shipped(name).get("clock", {}).get("batches", 1) > 1:
        overrides["clock.batches"] = 2 if name.startswith("chylla") else 3
    return overrides | ({"clock.duration": 2400} if name.startswith("chylla") else {})


def as_a_stranger(folder):
    """Compare from the samples alone, as for a law that no recorded controller is wired like."""
    with mock.patch.object(RecordedRun, "_wired_like", return_value=None):
        return compare(folder)


@pytest.mark.study
@pytest.mark.parametrize("name", shipped_scenarios())
def test_every_shipped_scenario_replays_exactly(tmp_path, name):
    record(name, tmp_path / "run", short(name))
    assert_same(compare(tmp_path / "run"))
    assert not any(each.differs for each in as_a_stranger(tmp_path / "run").values())


def test_every_shipped_law_is_replayed_here():
    used = {
        law["law"] for name in shipped_scenarios() for law in shipped(name).get("controllers", [])
    }
    assert used | set(OTHER_LAWS) == set(shipped_names(laws))


@pytest.mark.study
@pytest.mark.parametrize("law", OTHER_LAWS)
def test_every_other_shipped_law_replays_exactly(tmp_path, law):
    name, overrides = OTHER_LAWS[law]
    record(name, tmp_path / "run", short(name) | overrides | {"controllers.0.law": law})
    assert_same(compare(tmp_path / "run"))


def test_a_changed_planner_differs_in_its_profile_alone(tmp_path):
    (tmp_path / "planner.py").write_text(
        "from plantloop import Law, Settings, Wiring\n"
        "class Planner(Law):\n"
        "    class Settings(Settings):\n"
        "        end: float = 10\n"
        "    wiring = Wiring(plans=['content'])\n"
        "    def prepare(self, batch): return {'content': [(0, 20), (self.settings.end, 30)]}\n"
        "    def step(self, sample): return {}\n"
    )
    scenario = cascade()
    scenario["controllers"].append({"name": "p", "law": f"{tmp_path}/planner.py:Planner"})
    record(scenario, tmp_path / "run")
    assert_same(compare(tmp_path / "run"))
    assert_same(as_a_stranger(tmp_path / "run"))
    comparisons = compare(tmp_path / "run", overrides={"controllers.p.end": 20})
    assert [name for name, each in comparisons.items() if each.differs] == ["p"]
    assert comparisons["p"].counts["content"].first[1:] == (1, None, 10, "content", 30, 25)


def test_a_law_with_other_tags_is_compared_with_what_was_applied(column):
    status, output = command("replay", column, "--scenario", "rd-column-nlgpc")
    assert status == 1
    assert "is compared with what the plant applied" in output
    assert "of 360 moves differ" in output


def test_the_samples_alone_give_a_law_what_it_had(tmp_path):
    record(cascade(), tmp_path / "run", {"safety.trips": [{"measurement": "content", "above": 28}]})
    comparisons = as_a_stranger(tmp_path / "run")
    assert not any(each.differs for each in comparisons.values())
    assert 0 < comparisons["slave"].steps < 20
    assert "the plant was tripped" in comparisons["slave"].remarks[-1]


@pytest.mark.study
def test_a_rig_run_replays_exactly_and_opens_no_port(tmp_path, plantloop, monkeypatch):
    options = ["--set=clock.duration=200", "--set=clock.speed=20"]
    assert plantloop("run", "rd-column-rig", "--out", "run", *options).wait() in (0, 1)
    saved = tmp_path / "run" / "scenario.toml"
    saved.write_text(saved.read_text().replace('"virtual"', f'"{tmp_path.as_posix()}/unplugged"'))
    monkeypatch.setattr(serial, "serial_for_url", pytest.fail)
    monkeypatch.setattr(serial.Serial, "open", pytest.fail)
    assert_same(compare(tmp_path / "run"))


@pytest.mark.study
def test_missed_deadlines_of_real_processes_change_nothing(tmp_path, plantloop):
    scenario = cascade(speed=20, duration=60, batches=1)
    faults = [
        {"controller": "slave", "kind": "delay", "size": 1.5, "duration": 10},
        {"controller": "master", "kind": "freeze", "duration": 6},
    ]
    scenario["events"] = [{"at": 10 + 15 * k, "fault": fault} for k, fault in enumerate(faults)]
    path = write_scenario(tmp_path / "s.toml", scenario)
    assert plantloop("run", path, "--out", "run").wait() in (0, 1)
    assert read_summary(tmp_path / "run")["timing"]["missed_deadlines"] > 5
    assert_same(compare(tmp_path / "run"))


def test_a_run_with_computed_values_and_a_sequence_is_replayed(tmp_path):
    tables = bath(
        None,
        [PI | {"measurement": "smooth", "setpoint": "temperature"}],
        {"batches": 2},
        computed={"smooth": {"expression": "temperature", "filter": 3}},
        sequence=[{"name": "heat", "duration": 20}],
    )
    simulate(tables, out=tmp_path / "run")
    output = command("replay", tmp_path / "run").output
    assert "all 40 moves are the same" in output
    assert "no move to compare" not in output
