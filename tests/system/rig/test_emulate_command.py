"""``plantloop rig emulate`` as a real process."""

import json
import os
import signal
import sys

import pytest
import serial

from support.commands import TIMEOUT, wait_until, write_scenario

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

SCENARIO = {
    "plant": {"model": "rd_column"},
    "clock": {"speed": 100},
    "rig": {
        "port": "virtual",
        "modules": [
            {
                "profile": "adam-4018+",
                "address": 1,
                "channels": {"reboiler_temperature": {"channel": 1}},
            },
            {"profile": "i-7021", "address": 2, "channels": {"reboiler_duty": {"channel": 0}}},
        ],
    },
}


@pytest.fixture
def emulate(plantloop, tmp_path):
    path = write_scenario(tmp_path / "column.toml", SCENARIO)
    return lambda *arguments: plantloop("rig", "emulate", path.name, *arguments)


def tell(command, line):
    """Type a line, and return the answer."""
    before = command.stdout.count("\n")
    command.process.stdin.write(line + b"\n")
    command.process.stdin.flush()
    return wait_until(lambda: command.stdout.split("\n")[before:-1], "an answer")[0]


def ask(host, text):
    host.write(text + b"\r")
    return host.read_until(b"\r")[:-1]


def test_a_session_on_a_link(emulate, tmp_path):
    command = emulate("--port", "rig")
    assert command.endpoint == str(tmp_path / "rig")
    with serial.Serial(command.endpoint, timeout=TIMEOUT) as host:
        assert ask(host, b"#0220.000") == b">"
        wait_until(lambda: float(ask(host, b"#011")[1:]) > 79, "the reboiler to heat")
        assert tell(command, b"\xef\xbb\xbfopen tag=reboiler_temperature # a note\r") == (
            "ok open tag=reboiler_temperature"
        )
        wait_until(lambda: ask(host, b"#011") == b">+888888")
        assert tell(command, b"\n\xff").startswith("error: unknown command")
        assert "UTF-16" in tell(command, "status".encode("utf-16"))
        assert tell(command, b"x" * 5000) == "error: the line is longer than 1000 bytes"
        assert ask(host, b"~023101") == b"!02"
    wait_until(lambda: "reboiler_duty goes from 500 to 0 W" in command.stderr)
    status = json.loads(tell(command, b"status"))
    assert status["actuators"] == {"feed_flow": 2.9, "reboiler_duty": 0}
    assert status["watchdogs"] == {"1": "off", "2": "tripped"}
    assert 0 < status["measurements"]["reboiler_temperature"] < 120

    command.send_signal(signal.SIGINT)
    assert command.wait() == 130
    assert "Traceback" not in command.stderr
    assert not os.path.lexists(tmp_path / "rig")


def test_a_socket_outlives_the_end_of_input(emulate):
    command = emulate("--port", "socket://127.0.0.1:0", "--set", "rig.modules.0.virtual.address=7")
    command.process.stdin.write(b"wrong-model module=2")
    command.process.stdin.close()
    assert command.wait_for_line("ok ") == "wrong-model module=2"
    with serial.serial_for_url(command.endpoint, timeout=TIMEOUT) as host:
        assert [ask(host, b"$07M"), ask(host, b"$02M")] == [b"!074018P", b"!027050"]
    command.send_signal(signal.SIGTERM)
    assert command.wait() == 130


def test_bad_input_gets_one_line(emulate, plantloop, tmp_path):
    before = (tmp_path / "column.toml").read_bytes()
    for command, message in (
        (emulate("--port", "column.toml"), "it exists, and is not a link left by a virtual rig"),
        (emulate("--set", "rig.modules.1.virtual.slew=16"), "column.toml: rig.modules.1.virtual"),
        (plantloop("rig", "emulate", "rd-column-pi"), "rd-column-pi: rig: is missing"),
    ):
        assert command.wait() == 2
        assert message in command.stderr
        assert (command.stdout, command.stderr.count("\n")) == ("", 1)
    assert (tmp_path / "column.toml").read_bytes() == before
