"""The page of ``run --dashboard``: its life beside the run, and its login."""

import signal
import ssl
from contextlib import closing
from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import psutil
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from playwright.sync_api import expect

from plantloop.protocol.security.folder import SecurityFolder
from plantloop.protocol.security.passwords import hash_password
from plantloop.protocol.security.users import User, UserRole, read_users, write_users

from support.browser import BrowserPage, chromium, plant_reaches
from support.commands import (
    read_log,
    read_summary,
    reserved_endpoint,
    wait_until,
    wait_until_gone,
    write_scenario,
)
from support.plc import FakePlc
from support.scenarios import shipped

pytestmark = [pytest.mark.study, pytest.mark.timeout(400)]

PASSWORD = "correct horse battery"


@pytest.fixture
def scenario(tmp_path):
    alarms = [{"name": "warm", "when": "reboiler_temperature > 0"}]
    open_loop = shipped(clock={"speed": 20}, controllers=[], events=[], alarms=alarms)
    return write_scenario(tmp_path / "open.toml", open_loop)


@pytest.fixture
def folder(tmp_path):
    made = SecurityFolder(tmp_path / "plant")
    made.create(["127.0.0.1"])
    hashed = hash_password(PASSWORD)
    write_users(
        made.users, {"op": User(UserRole.OPERATOR, hashed), "guest": User(UserRole.VIEWER, hashed)}
    )
    return made


def page_process(run):
    run.wait_for_line("dashboard at ")
    children = psutil.Process(run.process.pid).children()
    (page,) = (each for each in children if "plantloop.cli.dashboard" in each.cmdline())
    return page


def test_the_run_outlives_its_page(plantloop, scenario, tmp_path):
    run = plantloop("run", scenario, "--dashboard", "--out", "run")
    page_process(run).kill()
    wait_until(lambda: "the run goes on" in run.stderr, "the warning")
    sample = plant_reaches(run.endpoint, "Clock.Sample", bool)
    plant_reaches(run.endpoint, "Clock.Sample", lambda later: later > sample + 1)
    run.send_signal(signal.SIGINT)
    assert run.wait() == 130
    assert read_summary(tmp_path / "run")["status"] == "interrupted"


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_the_page_leaves_with_the_launcher(plantloop, scenario, blow):
    run = plantloop("run", scenario, "--dashboard")
    page_process(run)
    children = psutil.Process(run.process.pid).children(recursive=True)
    run.send_signal(blow)
    wait_until_gone(children)
    assert "the dashboard ended" not in run.stderr


def log_in(page, name, password=PASSWORD):
    page.tab.get_by_label("Name").fill(name)
    page.tab.get_by_label("Password").fill(password)
    page.button("Log in").click()


STOP_STATUS = "fetch('/_stop', {method: 'POST'}).then(r => r.ok ? r.json() : r.status)"


def test_a_secured_runs_page_gives_each_user_their_role(plantloop, scenario, folder, tmp_path):
    with chromium() as browser:
        run = plantloop("run", scenario, "--dashboard", "--security", folder.path, "--out", "run")
        with BrowserPage(browser, run.wait_for_line("dashboard at ")) as page:
            assert page.tab.evaluate(STOP_STATUS) == 401
            log_in(page, "op", "wrong")
            expect(page.tab.get_by_role("alert")).to_contain_text("password is wrong")

            log_in(page, "guest")
            expect(page.state).to_have_text("running")
            expect(page.field("reboiler_duty")).to_be_disabled()
            expect(page.button("STOP")).to_be_disabled()
            expect(page.alarm("warm")).to_contain_text("active, unacknowledged")
            for control in (page.button("Acknowledge"), page.button("Acknowledge all"), page.note):
                expect(control).to_be_disabled()
            assert "guest may only watch" in page.tab.evaluate(STOP_STATUS)["text"]
            page.button("Log out guest").click()

            log_in(page, "op")
            expect(page.state).to_have_text("running")
            page.give(lambda: page.enter("reboiler_duty", "321"), "to 321 W")
            expect(page.value("Actuators.reboiler_duty")).to_have_text("321.0")
            page.give(page.button("Acknowledge").click, "Acknowledged 'warm'")
            page.give(lambda: page.add_note("x" * 1100), "Added the note")
            expect(page.region("Events")).to_contain_text("op: " + "x" * 996)

            write_users(folder.users, {"guest": read_users(folder.users)["guest"]})
            expect(page.button("Log in")).to_be_visible()
            assert page.errors == []
    log = read_log(tmp_path / "run", "dashboard")
    assert any(entry.get("user") == "op" and "321" in entry["event"] for entry in log)
    assert PASSWORD not in str(log)


def test_a_removed_users_manual_value_goes_safe_at_once(plantloop, folder, tmp_path):
    with closing(FakePlc()) as plc, chromium() as browser:
        plc.load()
        nodes = {"reboiler_temperature": plc.id("TT1"), "reboiler_duty": plc.id("Heater")}
        scenario = {
            "plant": {"model": "rd_column", "source": "opcua"},
            "clock": {"sample_time": 0.25},
            "opcua": plc.table() | {"nodes": nodes},
            "safety": {"manual_timeout": 600, "watchdog_samples": 40},
        }
        path = write_scenario(tmp_path / "plc.toml", scenario)
        run = plantloop("run", path, "--dashboard", "--security", folder.path)
        with BrowserPage(browser, run.wait_for_line("dashboard at ")) as page:
            log_in(page, "op")
            expect(page.state).to_have_text("running")
            page.give(lambda: page.enter("reboiler_duty", "300"), "to 300 W")
            wait_until(lambda: plc["Heater"] == 300)
            users = read_users(folder.users)
            write_users(folder.users, users | {"op": users["guest"]})
            wait_until(lambda: plc["Heater"] == 0)
            expect(page.button("Log in")).to_be_visible()
            log_in(page, "op")
            expect(page.state).to_have_text("running")
            expect(page.field("reboiler_duty")).to_be_disabled()
        run.close()


def test_https_is_served_and_nothing_passes_without_a_login(plantloop, folder, tmp_path):
    pem = folder.identity()[0].public_bytes(Encoding.PEM).decode()
    (tmp_path / "web.pem").write_text(pem)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=pem)
    opener = build_opener(ProxyHandler({}), HTTPSHandler(context=context))
    https = "--https-certificate", "web.pem", "--https-key", folder.key
    with reserved_endpoint() as endpoint:
        command = plantloop(
            "dashboard", "--endpoint", endpoint, "--port", 0, "--users", folder.path, *https
        )
        url = command.wait_for_line("dashboard at ")
        with opener.open(url) as reply:
            assert b'type="password"' in reply.read()
        polling = f"{url}_nicegui_ws/socket.io/?EIO=4&transport=polling"
        long_form = Request(f"{url}_login", b"x" * 9000, {"Origin": url.rstrip("/")})
        for request, status in ((polling, 401), (long_form, 413)):
            with pytest.raises(HTTPError) as refusal:
                opener.open(request)
            with refusal.value as reply:
                assert reply.status == status
        command.send_signal(signal.SIGINT)
        assert command.wait() == 130
    assert "Traceback" not in command.stderr
