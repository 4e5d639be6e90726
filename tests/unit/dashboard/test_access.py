"""The dashboard's access rules, and the settings that it refuses before it starts."""

import sys

import pytest

from plantloop.cli.dashboard import check_run
from plantloop.core.errors import InputError
from plantloop.dashboard.access import WebSessions, request_problem
from plantloop.dashboard.listen_address import ListenAddress

HOME = {"host": "127.0.0.1:8480"}
OWN = HOME | {"origin": "http://127.0.0.1:8480"}


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("GET", HOME),
        ("GET", {"host": "LOCALHOST:9000"}),
        ("GET", {"host": "[::1]:8480"}),
        ("GET", HOME | {"sec-fetch-site": "cross-site", "sec-fetch-dest": "document"}),
        ("POST", OWN | {"sec-fetch-site": "same-origin"}),
        ("WEBSOCKET", OWN),
    ],
)
def test_the_page_itself_and_links_to_it_are_let_in(method, headers):
    assert request_problem(method, headers, has_login=False) is None


@pytest.mark.parametrize("has_login", [False, True])
@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("GET", {}),
        ("GET", {"host": "localhost@other.example"}),
        ("POST", HOME),
        ("WEBSOCKET", HOME),
        ("WEBSOCKET", HOME | {"origin": "http://other.example"}),
        ("WEBSOCKET", HOME | {"origin": "http://127.0.0.1:8481"}),
        ("POST", HOME | {"origin": "http://127.0.0.1:8480.other.example"}),
        ("POST", HOME | {"origin": "null"}),
        ("GET", HOME | {"origin": "http://other.example"}),
        ("GET", HOME | {"sec-fetch-site": "same-site", "sec-fetch-dest": "script"}),
        ("GET", HOME | {"sec-fetch-site": "cross-site", "sec-fetch-dest": "iframe"}),
    ],
)
def test_other_sites_are_rejected(method, headers, has_login):
    assert request_problem(method, headers, has_login)


@pytest.mark.parametrize("name", ["other.example", "localhost.other.example", "127.0.0.1.example"])
def test_a_foreign_name_for_this_computer_needs_a_login(name):
    headers = {"host": f"{name}:8480", "origin": f"http://{name}:8480"}
    assert request_problem("WEBSOCKET", headers, has_login=False)
    assert not request_problem("WEBSOCKET", headers, has_login=True)


def test_sessions_end_when_idle_or_ended_and_do_not_pile_up():
    sessions, hour = WebSessions(), 3600
    used, idle, ended = (sessions.begin(name, 0) for name in "abc")
    sessions.end(ended)
    assert sessions.find(used, 10 * hour) == sessions.find(used, 20 * hour) == "a"
    assert [sessions.find(token, 20 * hour) for token in (idle, ended, "")] == [None] * 3
    tokens = [sessions.begin(index, 21 * hour + index) for index in range(1000)]
    assert sum(sessions.find(token, 22 * hour) is not None for token in tokens) == 200


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "lab.example"])
def test_beyond_loopback_a_login_is_needed(host):
    with pytest.raises(InputError, match="needs a login"):
        ListenAddress(host).check()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nicegui", None)
    with pytest.raises(InputError, match=r'pip install "\.\[dashboard\]"'):
        check_run(in_process=False, security=None)


def test_a_run_without_a_server_has_no_page():
    with pytest.raises(InputError, match="drop --in-process"):
        check_run(in_process=True, security=None)
