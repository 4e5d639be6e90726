"""Notices reach a real command and a real web server, and their failure changes no run."""

import json
import signal
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

from plantloop.record.database import read_run
from plantloop.runtime.notices.delivery import delivery_problem
from plantloop.scenario.notify import NotifyTarget

from support.commands import (
    ANY_PORT,
    read_log,
    read_summary,
    started_processes,
    wait_for_event,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.scenarios import shipped

ALARM = 'Hot "$(touch x)"; <b>'
SCRIPT = """
import sys
with open("told.jsonl", "a") as file:
    file.write(sys.stdin.read())
"""


class Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = server.statuses.pop(0) if server.statuses else 200
        if status == "trickle":
            while not server.closing.wait(0.05):
                self.wfile.write(b"H")
            return
        server.posts.append((status, self.path, self.headers, body))
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hook():
    with ThreadingHTTPServer(("127.0.0.1", 0), Hook) as server:
        server.posts, server.statuses, server.closing = [], [], threading.Event()
        server.url = f"http://me:SECRET@127.0.0.1:{server.server_port}/hooks/SECRET"
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def write(tmp_path):
    """Write a scenario, and the script that it calls, outside the working folder."""

    def write(trips=False, **tables):
        scenario = shipped(clock=tables.pop("clock", {"duration": 900}))
        scenario["notify"] = {"command": ["python", "call_me.py"]}
        scenario["safety"] = {"watchdog_samples": 10_000}
        if trips:
            scenario["safety"]["trips"] = [{"when": "time >= 600"}]
            scenario["alarms"] = [
                {"name": ALARM, "when": "time >= 60", "priority": "high"},
                {"name": "Minor", "when": "time >= 60", "priority": "low"},
            ]
        (tmp_path / "lab").mkdir()
        (tmp_path / "lab" / "call_me.py").write_text(SCRIPT)
        return write_scenario(tmp_path / "lab" / "case.toml", scenario | tables)

    return write


def told(tmp_path):
    path = tmp_path / "lab" / "told.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def kinds(notices):
    return [each["kind"] for each in notices]


@pytest.mark.parametrize(
    "how",
    [
        ["--in-process"],
        pytest.param(["--set", "clock.mode=lockstep"], marks=pytest.mark.study),
        pytest.param(["--set", "clock.speed=5000"], marks=pytest.mark.study),
    ],
    ids=["in-process", "lockstep", "realtime"],
)
def test_a_command_is_told_of_a_high_alarm_a_trip_and_the_end(plantloop, write, tmp_path, how):
    assert plantloop("run", write(trips=True), "--out", "run", *how).wait() == 1
    *others, end = told(tmp_path)
    assert sorted((each["kind"], each["subject"]) for each in others) == [
        ("alarm", ALARM),
        ("trip", ""),
    ]
    assert (end["kind"], end["status"], end["scenario"]) == ("finished", "tripped", "case")


@pytest.mark.study
def test_a_dead_server_and_a_lost_controller_are_told_of_also_after_resuming(
    plantloop, write, tmp_path
):
    folder = tmp_path / "run"
    path = write(clock={"speed": 100}, safety={"watchdog_samples": 50, "restarts": 0})
    run = plantloop("run", path, "--out", "run")
    wait_for_event(folder, "batch_started")
    wait_until(lambda: len(read_run(folder / "run.sqlite").table))
    started_processes(folder)[None].kill()
    assert run.wait() == 1
    assert kinds(told(tmp_path)) == ["server_failed", "finished"]

    run = plantloop("run", path, "--resume", "run")
    wait_for_event(folder, "run_resumed")
    samples = len(read_run(folder / "run.sqlite").table)
    wait_until(lambda: len(read_run(folder / "run.sqlite").table) > samples + 2)
    started = [each for each in read_log(folder, "launcher") if "pid" in each]
    psutil.Process(started[-1]["pid"]).kill()
    wait_until(lambda: len(told(tmp_path)) > 2)
    assert kinds(told(tmp_path))[2] == "lost"


@pytest.mark.study
def test_serve_retries_a_post_and_keeps_its_url_secret(plantloop, write, hook, tmp_path):
    hook.statuses = [503]
    path = write(trips=True, notify={"url": hook.url}, controllers=[], clock={"speed": 100})
    server = plantloop("serve", path, "--endpoint", ANY_PORT, "--out", "run")
    folder = tmp_path / "run"
    wait_for_event(folder, "notice_delivered")
    assert plantloop("acknowledge", "--endpoint", server.endpoint, "Minr").wait() == 1
    plantloop("acknowledge", "--endpoint", server.endpoint, ALARM).succeed()
    assert wait_for_event(folder, "alarm_acknowledged")["subject"] == ALARM
    server.send_signal(signal.SIGINT)
    server.wait()
    assert "status 503" in wait_for_event(folder, "notice_failed")["event"]
    _, target, headers, body = hook.posts[-1]
    assert (target, body["kind"]) == ("/hooks/SECRET", "finished")
    assert headers["Authorization"] == "Basic bWU6U0VDUkVU"
    assert headers["Content-Type"] == "application/json"
    files = [each for each in folder.rglob("*") if each.is_file()]
    assert [each.name for each in files if b"SECRET" in each.read_bytes()] == ["notify.toml"]
    assert (folder / "notify.toml").stat().st_mode & 0o077 == 0
    assert "SECRET" not in server.stdout + server.stderr


@pytest.mark.study
def test_a_command_that_hangs_is_an_event_and_changes_no_status(plantloop, write, tmp_path):
    notify = {"command": ["python", "-c", "import time; time.sleep(900)"], "timeout": 0.2}
    run = plantloop("run", write(notify=notify), "--out", "run", "--in-process").succeed()
    assert "never delivered" in run.stderr
    assert read_summary(tmp_path / "run")["status"] == "completed"
    assert read_run(tmp_path / "run" / "run.sqlite").events[-1].kind == "notice_failed"


@pytest.mark.study
def test_a_test_notice_goes_and_a_sweep_sends_none(plantloop, write, tmp_path):
    path = write(clock={"duration": 600})
    plantloop("notify", path).succeed()
    vary = "controllers.reboiler.gain=20"
    plantloop("sweep", path, "--vary", vary, "--out", "sweep", "--opcua").succeed()
    assert kinds(told(tmp_path)) == ["test"]


@pytest.mark.parametrize(
    ("status", "problem"),
    [(302, "answered with status 302"), ("trickle", "did not answer within 0.5 s")],
)
def test_a_redirect_or_a_reply_without_end_is_a_failure(hook, status, problem):
    hook.statuses = [status]
    timeout = 0.5 if status == "trickle" else 30
    assert problem in delivery_problem(NotifyTarget(url=hook.url), b"{}", timeout)


def test_a_time_out_ends_what_the_command_has_started(tmp_path):
    command = ["sh", "-c", "sleep 900 & echo $! > pid; wait"]
    problem = delivery_problem(NotifyTarget(command=command, folder=str(tmp_path)), b"{}", 1)
    assert problem == "the command did not end within 1 s, and was killed"
    pid = int((tmp_path / "pid").read_text())
    wait_until_gone([each for each in psutil.process_iter() if each.pid == pid])
