"""The supervisor's rules, on messages and times alone."""

from unittest import mock

import pytest

from plantloop.core.logs import open_log
from plantloop.record.folder import RunFolder
from plantloop.runtime import supervisor as module
from plantloop.scenario.loading import load_scenario


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "ChildProcess", lambda *_: mock.Mock(pid=0))
    monkeypatch.setattr(module, "ServerWatch", lambda *_: mock.Mock())

    def start(name, overrides=(), **callbacks):
        scenario = load_scenario(name, overrides)
        supervisor = module.Supervisor(
            scenario, RunFolder(tmp_path), log, module.RunCallbacks(**callbacks)
        )
        supervisor.start(name, 0)
        return supervisor

    with open_log(None) as log:
        yield start


@pytest.mark.parametrize(("name", "killed"), [("rd-column-pi", True), ("rd-column-rig", False)])
def test_a_second_signal_kills_only_a_server_without_hardware(start, name, killed):
    supervisor = start(name)
    for now in (1, 2):
        supervisor.handle(None, {"signal": "SIGINT"}, now)
    assert supervisor.children[None].end.called == killed


def test_a_server_with_hardware_has_two_minutes_to_stop(start):
    supervisor = start("rd-column-rig")
    supervisor.ask_to_stop(0)
    supervisor.tick(120)
    assert not supervisor.children[None].end.called
    supervisor.tick(121)
    assert supervisor.children[None].end.called


def test_a_server_with_real_hardware_is_never_ended_at_once(start, tmp_path):
    supervisor = start("rd-column-rig", [("rig.port", str(tmp_path / "port")), ("clock.speed", 1)])
    supervisor.end(at_once=True)
    supervisor.children[None].end.assert_called_once_with(120)


def test_an_injected_kill_is_no_crash_and_ends_on_time(start):
    supervisor = start("rd-column-pi", [("safety.restarts", 0)], crashed=(crashed := mock.Mock()))
    supervisor.connect("reboiler", "opc.tcp://127.0.0.1:1")
    supervisor.kill("reboiler", until=5)
    supervisor.handle("reboiler", {"exit": -9}, 1)
    supervisor.tick(4.9)
    assert "reboiler" not in supervisor.children
    supervisor.tick(5)
    sent = supervisor.children["reboiler"].send.call_args.kwargs
    assert sent["endpoint"] == "opc.tcp://127.0.0.1:1"
    assert not crashed.called
