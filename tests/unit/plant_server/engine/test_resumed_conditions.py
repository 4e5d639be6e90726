"""Windows, filters, delays, alarms and the sequence go on after a resume as if none had been."""

import numpy as np
import pytest

from plantloop.core.logs import open_log
from plantloop.core.messages import OutputMessage, ReadyMessage, SampleMessage
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.operator_commands import OperatorCommands
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.record.data import RunHeader
from plantloop.record.database import read_run
from plantloop.record.folder import RunFolder
from plantloop.record.recorder import Recorder
from plantloop.record.resume import read_resume_state
from plantloop.scenario.loading import load_scenario

from support.engine_bench import OPERATOR
from support.protection import bath, everything

KINDS = ("trip", "step", "condition", "alarm", "alarm_cleared", "interlock", "interlock_released")


def serve(tables, path, samples=10_000, commands=None):
    """Start or resume a run, under a law that has no memory, and end it after so many samples."""
    scenario = load_scenario(tables)
    folder = RunFolder(path) if path.exists() else RunFolder.create(path, scenario)
    earlier = read_resume_state(folder, scenario) if folder.record.exists() else None
    with open_log(None) as log:
        recorder = Recorder(folder, RunHeader.of(scenario, "x", "realtime"), scenario, log)
        engine = Engine(scenario.plan, scenario.plant, recorder.emit, None, earlier)
        engine.attach("heat", scenario.plan.controllers[0].wiring, 0)
        first = engine.samples_closed
        while True:
            while (message := engine.collect("heat")) is not None:
                reply = ReadyMessage(message.batch, {})
                if isinstance(message, SampleMessage):
                    error = message.setpoints["temperature"] - sum(message.measurements.values())
                    reply = OutputMessage(message.batch, message.sample, {"heater": 40 * error})
                engine.receive("heat", reply, 0)
            if command := (commands or {}).pop(engine.process.sample, None):
                command(OperatorCommands(engine))
            if engine.outcome or (engine.started and engine.samples_closed + 1 - first >= samples):
                break
            engine.tick(max(engine.next_tick(), 0))
        engine.stop(RunOutcome("interrupted"))
        recorder.close(engine)
    return engine


def story(path):
    run = read_run(path / "run.sqlite")
    events = [
        (each.batch, each.sample, each.kind, each.subject)
        for each in run.events
        if each.kind in KINDS
    ]
    return run.table[:, : 3 + len(run.header.columns)], events


@pytest.mark.parametrize("samples", [pytest.param(1, marks=pytest.mark.study), 7])
def test_a_run_that_is_resumed_again_and_again_has_the_samples_of_one_that_is_not(
    tmp_path, samples
):
    tables = everything()
    tables["clock"]["duration"] = 100
    serve(tables, tmp_path / "whole")
    rows, events = story(tmp_path / "whole")
    assert {kind for _, _, kind, _ in events} == set(KINDS)
    while serve(tables, tmp_path / "pieces", samples).process.sample < 100:
        pass
    resumed_rows, resumed_events = story(tmp_path / "pieces")
    np.testing.assert_array_equal(resumed_rows, rows)
    assert resumed_events[: len(events)] == events
    assert {kind for _, _, kind, _ in resumed_events[len(events) :]} == {"trip"}  # at each resume


def test_a_batch_that_its_sequence_ended_is_not_resumed(tmp_path):
    steps = [{"name": "heat", "duration": 3}, {"name": "wait", "manual": ["heat"], "duration": 2}]
    tables = bath(None, sequence=steps, clock={"batches": 2})
    serve(tables, tmp_path / "whole")
    serve(tables, tmp_path / "pieces", 7)
    assert serve(tables, tmp_path / "pieces").outcome.status == "completed"
    np.testing.assert_array_equal(story(tmp_path / "pieces")[0], story(tmp_path / "whole")[0])


def test_a_step_still_leaves_out_the_time_of_a_trip(tmp_path):
    tables = bath(None, sequence=[{"name": "hold", "duration": 20}])
    commands = {
        5: lambda operator: operator.stop(OPERATOR),
        12: lambda operator: operator.reset(OPERATOR),
    }
    serve(tables, tmp_path / "run", 15, commands)
    assert serve(tables, tmp_path / "run").process.time == 27


def test_alarms_keep_their_states(tmp_path):
    alarms = [
        {"name": "seen", "when": "time > 1"},
        {"name": "unseen", "when": "time > 1"},
        {"name": "gone", "when": "time == 2"},
        {"name": "never", "when": "time < 0"},
    ]
    tables = bath(alarms=alarms)
    serve(tables, tmp_path / "run", 8, {4: lambda operator: operator.acknowledge("seen", OPERATOR)})
    resumed = serve(tables, tmp_path / "run", 3)
    states = [(each.active, each.acknowledged) for each in resumed.alarms]
    assert states == [(True, True), (True, False), (False, False), (False, True)]
    assert [kind for _, _, kind, _ in story(tmp_path / "run")[1]].count("alarm") == 3
