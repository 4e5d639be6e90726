"""The rig's thread on real pseudo-terminals and sockets."""

import os
import socket
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import pytest
import serial

from plantloop.core.errors import InputError, PlantloopError, ScenarioError
from plantloop.core.hardware import Hardware
from plantloop.hil.virtual_rig.rig import VirtualRig

from support.commands import TIMEOUT, wait_until
from support.emulator import PresetPlant, inputs, outputs, rig_table

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
SOCKET = "socket://127.0.0.1:0"
BOTH = pytest.mark.parametrize("port", [pytest.param(None, marks=posix), SOCKET])


@pytest.fixture
def build():
    built = []

    def rig(plant=None, notify=lambda notice: None, **keys):
        table = rig_table(inputs("adam-4018+"), outputs("i-7021", 2), **keys)
        built.append(
            VirtualRig(table, plant or PresetPlant(), PresetPlant.signals, 1, 0, notify=notify)
        )
        return built[-1]

    yield rig
    for each in built:
        each.stop()


def connect(name):
    return serial.serial_for_url(name, timeout=TIMEOUT)


def ask(host, text):
    host.write(text.encode() + b"\r")
    return host.read_until(b"\r").decode().removesuffix("\r")


def dial(name):
    return socket.create_connection(("127.0.0.1", int(name.rpartition(":")[2])), TIMEOUT)


@BOTH
def test_hosts_connect_and_disconnect(build, port):
    rig = build()
    name = rig.start(port)
    for level, watts in (("20.000", 500), ("04.000", 0)):
        with connect(name) as host:
            assert [ask(host, "#010"), ask(host, f"#02{level}")] == [">+020.00", ">"]
        assert rig.status()["actuators"] == {"heater": watts, "valve": 40}
    rig.stop()
    with pytest.raises(serial.SerialException):
        connect(name)


@posix
def test_a_terminal_vanishes_and_returns(build, tmp_path):
    rig = build()
    name = rig.start(str(tmp_path / "rig"))
    with connect(name) as host:
        assert rig.command("unplug") == "ok unplug"
        assert not os.path.lexists(name)
        with pytest.raises(serial.SerialException):
            ask(host, "$01M")
    assert rig.command("clear") == "ok cleared 1"
    with connect(name) as host:
        assert ask(host, "$01M") == "!014018P"
    rig.stop()
    assert list(tmp_path.iterdir()) == []


def test_a_socket_takes_one_host_and_returns_on_the_same_port(build):
    rig = build()
    name = rig.start(SOCKET)
    with dial(name) as first:
        first.sendall(b"$01M\r")
        assert first.recv(99) == b"!014018P\r"
        with dial(name) as second:
            assert second.recv(99) == b""
        rig.command("unplug")
        assert first.recv(99) == b""
    with pytest.raises(ConnectionRefusedError):
        dial(name)
    rig.command("unplug seconds=0.05")
    wait_until(lambda: not rig.status()["faults"])
    with dial(name) as host:
        host.sendall(b"$01M\r")
        assert host.recv(99) == b"!014018P\r"


def test_the_watchdog_trips_with_no_traffic_at_all(build):
    notices = []
    rig = build(notify=notices.append)
    with connect(rig.start()) as host:
        assert [ask(host, "#0220.000"), ask(host, "~023101")] == [">", "!02"]
    wait_until(lambda: notices)
    assert notices[0].message == (
        "the watchdog of module 2 was not fed for 0.1 s; heater goes from 500 to 0 W"
    )
    assert rig.status()["watchdogs"] == {"1": "off", "2": "tripped"}


@posix
def test_a_serial_device_is_opened_and_its_loss_is_survived(build):
    master, slave = os.openpty()
    notices = []
    rig = build(notify=notices.append)
    with os.fdopen(slave, "rb"), os.fdopen(master, "r+b", buffering=0) as controller:
        assert rig.start(os.ttyname(slave)) == os.ttyname(slave)
        controller.write(b"$02M\r")
        assert controller.read(99) == b"!027021\r"
    wait_until(lambda: notices)
    assert (notices[0].kind, rig.failure) == ("port", None)


@posix
@pytest.mark.parametrize("kind", ["file", "folder", "link to a file", "dangling link"])
def test_nothing_else_is_overwritten(build, tmp_path, kind):
    path, other = tmp_path / "rig", tmp_path / "other"
    if kind == "folder":
        path.mkdir()
    elif kind == "file":
        path.write_text("notes")
    else:
        path.symlink_to(other)
        if kind == "link to a file":
            other.write_text("notes")
    before = path.lstat()
    with pytest.raises(InputError, match="it exists, and is not a link left by a virtual rig"):
        build().start(str(path))
    assert (path.lstat().st_ino, path.lstat().st_mtime) == (before.st_ino, before.st_mtime)


@posix
def test_a_link_is_replaced_only_if_it_is_stale(build, tmp_path):
    live = Path(build().start(str(tmp_path / "live")))
    with pytest.raises(InputError, match="which is in use"):
        build().start(str(live))

    dangling, reused = tmp_path / "dangling", tmp_path / "reused"
    dangling.symlink_to("/dev/pts/99999999")
    reused.symlink_to(live.readlink())
    os.utime(reused, (time.time() - 60,) * 2, follow_symlinks=False)
    for link in (dangling, reused):
        with connect(build().start(str(link))) as host:
            assert ask(host, "$02M") == "!027021"
        assert link.readlink() != live.readlink()


@posix
def test_a_file_put_in_the_links_place_is_left_alone(build, tmp_path):
    rig, path = build(), tmp_path / "rig"
    rig.start(str(path))
    path.unlink()
    path.write_text("notes")
    rig.stop()
    assert path.read_text() == "notes"


@pytest.mark.parametrize(
    "url",
    ["socket://0.0.0.0:0", "socket://127.0.0.1", "socket://127.0.0.1:x", "rfc2217://127.0.0.1:0"],
)
def test_only_a_loopback_socket_is_taken(build, url):
    with pytest.raises(InputError, match="give a loopback address and a port"):
        build().start(url)


def test_a_taken_port_and_a_missing_folder_are_refused(build, tmp_path):
    for name in (build().start(SOCKET), str(tmp_path / "no" / "rig")):
        with pytest.raises(InputError, match="cannot listen on"):
            build().start(name)


@posix
def test_parity_needs_a_socket(build, tmp_path):
    assert build(parity="even").start().startswith("socket://127.0.0.1:")
    with pytest.raises(InputError, match="carries no parity"):
        build(parity="even").start(str(tmp_path / "rig"))


def test_a_rig_starts_once(build):
    rig = build()
    rig.start()
    with pytest.raises(PlantloopError, match="only once"):
        rig.start()


def test_a_model_that_fails_takes_the_port_with_it(build):
    class Fragile(PresetPlant):
        def derivatives(self, time, state, inputs):
            return [1 / 0]

    rig = build(Fragile())
    name = rig.start()
    assert rig.wait(TIMEOUT)
    assert rig.failure.startswith("the virtual rig has stopped: its equations have no finite")
    assert "ZeroDivisionError" in rig.failure
    rig.stop()
    with pytest.raises(serial.SerialException):
        connect(name)


def test_a_model_that_cannot_start_is_the_scenarios_fault(build):
    class Stillborn(PresetPlant):
        def initial_state(self):
            raise KeyError("charge")

    with pytest.raises(ScenarioError, match="plant: KeyError: 'charge'"):
        build(Stillborn())


def test_hardware_is_no_model(build):
    with pytest.raises(ScenarioError, match="needs a model to play"):
        build(Mock(spec=Hardware))
