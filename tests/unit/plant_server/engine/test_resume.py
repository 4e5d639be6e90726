"""A resumed run goes on as the first server would have, through a real record."""

import pytest

from plantloop.core.hardware import CONFIRMED
from plantloop.core.logs import open_log
from plantloop.core.messages import OutputMessage, ReadyMessage, SampleMessage
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.operator_commands import OperatorCommands
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.record.data import RunHeader
from plantloop.record.folder import RunFolder
from plantloop.record.recorder import Recorder
from plantloop.record.resume import read_resume_state
from plantloop.scenario.loading import load_scenario

from support.engine_bench import OPERATOR, FakeHardware
from support.scenarios import shipped

HOT = "reboiler_temperature"
DUTY = "reboiler_duty"


class ColumnRig(FakeHardware):
    wired = (HOT, DUTY, "feed_flow")

    def measure(self):
        return dict.fromkeys((HOT, "reaction_temperature", "top_temperature"), 70.0)


def scenario(**plant):
    loop = shipped()["controllers"][1]
    return shipped(
        plant={"model": "rd_column", **plant},
        clock={"speed": 10},
        setpoints={HOT: [[0, 77], [1000, 87]], "reaction_temperature": 63},
        controllers=[loop, loop | {"name": "spare", "standby": True}],
        events=[{"at": 0, "actuators": {"feed_flow": 3.3}}],
    )


class Served:
    """An engine and its record. Every controller asks for 333 W."""

    def __init__(self, tables, folder, log):
        self.scenario = load_scenario(tables)
        plan = self.scenario.plan
        self.earlier = read_resume_state(folder, self.scenario) if folder.record.exists() else None
        self.rig = ColumnRig()
        on_rig = self.earlier is not None and self.earlier.source(plan) == "rig"
        self.recorder = Recorder(
            folder, RunHeader.of(self.scenario, "x", "realtime"), self.scenario, log
        )
        self.engine = Engine(
            plan,
            self.scenario.plant,
            self.recorder.emit,
            self.rig if on_rig else None,
            self.earlier,
        )
        self.operator, self.process, self.now = (
            OperatorCommands(self.engine),
            self.engine.process,
            0.0,
        )
        for each in plan.controllers:
            self.engine.attach(each.name, each.wiring, self.now)
        self.answer()
        self.engine.tick(self.now)

    def answer(self):
        for slot in [*self.engine.ownership] * 2:
            message = self.engine.collect(slot.name)
            if isinstance(message, SampleMessage):
                self.engine.receive(
                    slot.name, OutputMessage(1, message.sample, {DUTY: 333}), self.now
                )
            elif message is not None:
                self.engine.receive(slot.name, ReadyMessage(message.batch, {}), self.now)

    def run(self, samples):
        for _ in range(samples):
            self.answer()
            self.now = self.engine.next_tick()
            self.engine.tick(self.now)
        self.answer()

    def swap(self, source):
        self.engine.request_swap(source, self.rig if source == "rig" else None)
        self.run(1)

    def roles(self):
        return [slot.role for slot in self.engine.ownership]

    def end(self):
        self.recorder.checkpoint(self.engine)
        self.engine.stop(RunOutcome("interrupted"))
        self.recorder.close(self.engine)


@pytest.fixture
def serve(tmp_path):
    """Start a server on a folder, or resume the one before it."""
    started = {}

    def start(tables, name="run"):
        folder = RunFolder(tmp_path / name)
        if name in started:
            started[name].end()
        else:
            RunFolder.create(folder.path, load_scenario(tables))
        started[name] = Served(tables, folder, log)
        return started[name]

    with open_log(None) as log:
        yield start
        for each in started.values():
            each.end()


@pytest.mark.parametrize("samples_since", [0, 3])
def test_a_written_set_point_still_outranks_the_profile(serve, samples_since):
    first = serve(scenario())
    first.run(2)
    first.operator.write(HOT, 70.0, OPERATOR, first.now)
    first.operator.write("reaction_temperature", 61.0, OPERATOR, first.now)
    first.run(samples_since)
    for _ in range(2):
        resumed = serve(scenario())
        resumed.run(2)
        assert resumed.process.value(HOT) == 70
        assert resumed.process.value("reaction_temperature") == 61


def test_a_later_event_outranks_an_earlier_write(serve):
    tables = scenario()
    tables["events"].append({"at": 40, "setpoints": {HOT: 80}})
    first = serve(tables)
    first.operator.write(HOT, 70.0, OPERATOR, first.now)
    first.run(6)
    assert serve(tables).process.value(HOT) == 80


def test_a_hand_over_and_manual_mode_and_its_value_are_restored(serve):
    first = serve(scenario())
    first.run(1)
    first.operator.hand_over("spare", OPERATOR)
    first.run(2)
    assert serve(scenario()).roles() == ["standby", "active"]
    second = serve(scenario())
    second.operator.set_manual("spare", True, OPERATOR, second.now)
    second.operator.write(DUTY, 111.0, OPERATOR, second.now)
    third = serve(scenario())
    third.run(2)
    assert (third.roles(), third.process.value(DUTY)) == (["standby", "manual"], 111)


def test_a_hand_over_that_was_asked_for_still_comes(serve):
    first = serve(scenario())
    first.operator.hand_over("spare", OPERATOR)
    second = serve(scenario())
    second.run(1)
    assert second.roles() == ["standby", "active"]


def test_the_speed_and_a_pause_are_restored(serve):
    first = serve(scenario())
    first.operator.set_speed(50, OPERATOR, first.now)
    first.operator.set_paused(True, OPERATOR, first.now)
    second = serve(scenario())
    assert (second.engine.clock.period, second.engine.clock.paused) == (0.2, True)
    second.operator.set_paused(False, OPERATOR, second.now)
    second.engine.tick(second.now)
    second.run(2)
    assert (second.process.sample, second.now) == (3, pytest.approx(0.4))


def test_after_a_swap_to_the_rig_it_resumes_there_safe_until_a_reset(serve):
    first = serve(scenario())
    first.swap("rig")
    first.run(2)
    second = serve(scenario())
    second.run(2)
    assert (second.process.sources.name, second.engine.state) == ("rig", "tripped")
    assert (second.rig.inputs[DUTY], second.rig.inputs["feed_flow"]) == (0, 0)
    second.operator.reset(OPERATOR)
    assert (second.rig.inputs[DUTY], second.rig.inputs["feed_flow"]) == (0, 3.3)


@pytest.mark.parametrize("twin", [False, True])
def test_the_model_regains_its_state_across_swaps(serve, twin):
    def swap_there_and_back(served):
        served.run(3)
        served.swap("rig")
        served.run(4)
        served.swap("model")
        served.run(2)

    unbroken, first = serve(scenario(twin=twin), "unbroken"), serve(scenario(twin=twin))
    swap_there_and_back(unbroken)
    swap_there_and_back(first)
    unbroken.run(1)
    resumed = serve(scenario(twin=twin))
    assert resumed.process.measurements == unbroken.process.measurements
    assert resumed.earlier.hardware_in_use, "its safe values were never confirmed"
    resumed.engine.outputs.report_left("rig", CONFIRMED)
    assert not serve(scenario(twin=twin)).earlier.hardware_in_use
