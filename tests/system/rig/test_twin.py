"""A model beside hardware has a process of its own, and its faults cost only the model."""

import math
import signal
import sys
from contextlib import ExitStack

import numpy as np
import psutil
import pytest

from plantloop.core.errors import DivergenceError
from plantloop.core.logs import open_log
from plantloop.core.plan import Plan
from plantloop.plant_server.engine.source_selector import SourceSelector
from plantloop.runtime import model_process
from plantloop.runtime.model_process import ModelProcess
from plantloop.scenario.loading import load_scenario

from support.clients import standard_client
from support.commands import (
    ANY_PORT,
    read_samples,
    wait_for_event,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.engine_bench import SIGNALS, FakeHardware
from support.outside_rig import outside_rig, rig_scenario
from support.scenarios import shipped

# A file beside the model orders a fault, for as long as it is there.
FAULTS = """
import ctypes, os, pathlib, time
from plantloop import Plant, Signal
from plantloop.core.errors import DivergenceError
from plantloop.models.plants import rd_column

HERE = pathlib.Path(__file__).parent
kept = []

def misbehave():
    ordered = os.listdir(HERE)
    if "raise" in ordered: raise ValueError("the tank has burst")
    if "diverge" in ordered: raise DivergenceError("the level is inf")
    if "abort" in ordered: os.abort()
    if "native" in ordered:
        (HERE / "hanging").touch()
        ctypes.PyDLL(None).sleep(600)
    if "slow" in ordered: time.sleep(0.1)
    if "leak" in ordered: kept.append(b"x" * 20_000_000)
    while (HERE / "stall").exists(): time.sleep(0.01)

class Tank(Plant):
    signals = [Signal("level", "measurement", "m", (0, 10)),
               Signal("pump", "actuator", "%", (0, 100), initial=0, safe=0)]
    sample_time = 1
    def reset(self, batch):
        self.level = 0
        misbehave()
    def apply(self, inputs): self.pump = inputs["pump"]
    def measure(self): return {"level": None if (HERE / "none").exists() else self.level}
    def advance(self, seconds):
        self.level += self.pump * seconds
        if seconds: misbehave()

class Column(rd_column.ReactiveDistillationColumn):
    def advance(self, seconds):
        misbehave()
        super().advance(seconds)
"""


class TwinBench:
    """The engine's calls, for a tank whose level is the sum of what was pumped."""

    def __init__(self, model, twin):
        self.model = model
        self.events = []
        self.level = 0
        plan = Plan(SIGNALS, 1, source="rig", twin=twin)
        self.sources = SourceSelector(plan, model, FakeHardware(), self._keep)
        self.sources.reset(1)

    def _keep(self, level, kind, subject, message):
        self.events.append((kind, message))

    def sample(self):
        """Take a sample. A prediction is either this sample's or Bad; return whether it is Good."""
        pump = self.level % 7 + 1
        self.level += pump
        self.sources.apply({"pump": pump})
        self.sources.advance(1)
        self.sources.measure()
        predicted = self.sources.predictions["level"]
        assert predicted == self.level or math.isnan(predicted)
        return predicted == self.level

    def until(self, kind):
        def happened():
            self.sample()
            return next((message for each, message in self.events if each == kind), None)

        return wait_until(happened, kind)


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "faults.py").write_text(FAULTS)
    with ExitStack() as stack:

        def start(twin=True):
            log = stack.enter_context(open_log(None))
            model = ModelProcess({"model": "faults.py:Tank"}, tmp_path, 0.1, log)
            stack.callback(model.close)
            return TwinBench(model, twin)

        yield start


def test_a_late_twin_loses_no_input_and_predicts_no_other_sample(bench, tmp_path):
    twin = bench()
    wait_until(twin.sample)
    (tmp_path / "stall").touch()
    assert not twin.sample()
    twin.until("twin_late")
    wait_until(lambda: twin.sources.model_failure, "a swap to be refused")
    (tmp_path / "stall").unlink()
    # The open sample gets its prediction as soon as there is one.
    wait_until(lambda: twin.sources.predictions["level"] == twin.level)
    twin.until("twin_in_time")
    assert twin.sources.model_failure is None

    twin.sources.switch("model", None)
    assert twin.sources.measure() == {"level": twin.level}
    (tmp_path / "diverge").touch()
    with pytest.raises(DivergenceError, match=r"^the level is inf$"):
        twin.sample()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise", "ValueError: the tank has burst ({}, line 12)"),
        ("abort", "its process ended with"),
        pytest.param("none", "not {{'level': None}} ({}, line 30)", marks=pytest.mark.study),
        pytest.param("native", "it has not answered for 1 s", marks=pytest.mark.study),
        pytest.param("slow", "it is too slow", marks=pytest.mark.study),
        pytest.param("leak", "MB of memory", marks=pytest.mark.study),
    ],
)
def test_a_twins_fault_is_an_event_and_ends_its_process(bench, tmp_path, monkeypatch, fault, words):
    monkeypatch.setattr(model_process, "MAX_MEMORY_SHARE", 5e7 / psutil.virtual_memory().available)
    others = psutil.Process().children()
    twin = bench()
    (process,) = set(psutil.Process().children()) - set(others)
    wait_until(twin.sample)
    if fault in ("native", "slow"):
        monkeypatch.setattr(model_process, "CALL_TIMEOUT", 1)
    (tmp_path / fault).touch()
    assert words.format(tmp_path / "faults.py") in twin.until("twin_failed")
    assert not twin.sample()
    assert twin.sources.measure() == twin.sources.hardware.readings
    assert "the model failed" in twin.sources.model_failure
    assert [kind for kind, _ in twin.events].count("twin_failed") == 1
    wait_until_gone([process])


@pytest.mark.study
def test_an_idle_model_that_hangs_in_its_reset_holds_nothing_up(bench, tmp_path, monkeypatch):
    (tmp_path / "native").touch()
    idle = bench(twin=False)
    wait_until((tmp_path / "hanging").exists)
    monkeypatch.setattr(model_process, "LONG_CALL_TIMEOUT", 1)
    assert "has not answered" in idle.until("twin_failed")


@pytest.mark.study
def test_a_long_replay_is_queued_without_waiting(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(model_process, "FIRST_READINGS_TIMEOUT", 0)
    (tmp_path / "stall").touch()
    twin = bench()
    for _ in range(100_000):
        twin.sources.apply({"pump": 1})
        twin.sources.advance(0)
    assert not twin.sample()
    (tmp_path / "stall").unlink()
    wait_until(twin.sample)


@pytest.mark.study
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
async def test_serve_outlasts_a_twin_that_hangs_and_takes_it_along(plantloop, tmp_path, blow):
    if blow == signal.SIGKILL and sys.platform != "linux":
        pytest.skip("elsewhere the twin ends itself only after a minute")
    (tmp_path / "faults.py").write_text(FAULTS)
    heat = {"at": 0, "actuators": {"reboiler_duty": 300}}
    scenario = rig_scenario(controllers=[], events=[heat])
    with outside_rig(scenario) as rig:
        scenario["plant"]["model"] = str(tmp_path / "faults.py:Column")
        path = write_scenario(tmp_path / "rig.toml", scenario)
        serve = plantloop("serve", path, "--out", "run", "--endpoint", ANY_PORT)
        async with standard_client(serve.endpoint) as plant:
            (twin,) = psutil.Process(serve.process.pid).children()
            await plant.until("Twin.Residuals.top_temperature", lambda value: value is not None)
            (tmp_path / "native").touch()
            await plant.until("Twin.Residuals.top_temperature", None)
            if blow == signal.SIGINT:
                wait_until(lambda: "has not answered for 10 s" in serve.stderr)
            assert await plant.read("Status.State") == "running"
            rig.until_heating()
        serve.send_signal(blow)
        assert serve.wait() == (130 if blow == signal.SIGINT else -blow)
        wait_until_gone([twin])


@pytest.mark.study
def test_the_twin_gives_the_models_numbers_also_after_a_resume(plantloop, tmp_path):
    scenario = shipped("rd-column-rig", clock={"speed": 40, "duration": 200})
    scenario["safety"]["watchdog_samples"] = 20
    run = plantloop("run", write_scenario(tmp_path / "rig.toml", scenario), "--out", "run")
    wait_for_event(tmp_path / "run", "change")
    run.send_signal(signal.SIGINT)
    run.wait()
    plantloop("run", "--resume", "run").wait()
    samples = read_samples(tmp_path / "run")
    resumed_at = wait_for_event(tmp_path / "run", "run_resumed")["sample"]
    model = load_scenario(scenario).plant
    model.reset(1)
    initial = {each.tag: each.initial for each in model.signals if each.kind != "measurement"}
    expected = []
    for feed, duty in zip(samples["feed_flow"], samples["reboiler_duty"], strict=True):
        expected.append(model.measure()["reboiler_temperature"])
        model.apply(initial | {"feed_flow": feed, "reboiler_duty": duty})
        model.advance(model.sample_time)
    predicted = samples["reboiler_temperature_predicted"]
    is_good = ~np.isnan(predicted)
    # Not all, as a busy machine may make it late.
    assert is_good[:resumed_at].any()
    assert is_good[resumed_at:].any()
    np.testing.assert_array_equal(predicted[is_good], np.array(expected)[is_good])
