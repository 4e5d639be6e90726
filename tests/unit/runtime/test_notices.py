"""The rules of notices: their order, rate limit and retries, their text, and the table."""

import json
import math
import random

import pytest

from plantloop import simulate
from plantloop.core.errors import ScenarioError
from plantloop.runtime.notices.backlog import NoticeBacklog
from plantloop.runtime.notices.notice import SEVERITY, Notice, NoticeBundle
from plantloop.runtime.preflight import check_notify
from plantloop.scenario.loading import load_scenario


def notice(kind, message=""):
    return Notice(1e9, "error", kind, "", message)


def deliver_due(backlog, now):
    bundles = []
    while backlog.due_at() <= now:
        bundles.append(backlog.next_bundle(now))
        backlog.delivered(bundles[-1], now)
    return [(each.notice.kind, each.held_back) for each in bundles]


def test_a_chattering_alarm_holds_back_neither_a_trip_nor_the_end():
    backlog = NoticeBacklog(10)
    sent = []
    for second in range(30):
        backlog.add(notice("alarm"))
        sent += deliver_due(backlog, second)
    assert sent == [("alarm", 0)] * 5
    assert backlog.due_at() == 60
    backlog.add(notice("trip"))
    assert deliver_due(backlog, 30) == [("trip", 25)]
    backlog.add(notice("alarm"))
    assert deliver_due(backlog, 31) == []
    backlog.end(notice("finished"), 32)
    assert deliver_due(backlog, 32) == [("alarm", 0), ("finished", 0)]


def test_a_chattering_alarm_does_not_hide_another():
    backlog = NoticeBacklog(10)
    for name in ["Chatter"] * 300 + ["Leak"] + ["Chatter"] * 300:
        backlog.add(Notice(1e9, "error", "alarm", name, ""))
    bundle = backlog.next_bundle(0)
    assert [each.subject for each in (bundle.notice, *bundle.others)] == ["Chatter", "Leak"]
    assert bundle.held_back == 600


def test_retries_back_off_for_an_hour_and_the_notice_then_goes_with_the_next():
    backlog = NoticeBacklog(10)
    backlog.add(notice("trip"))
    times = [0]
    while times[-1] < math.inf:
        backlog.failed(times[-1])
        times.append(backlog.due_at())
    assert times[:5] == [0, 1, 3, 7, 15]
    assert 3400 < times[-2] < 3700
    backlog.end(notice("finished"), 4000)
    assert backlog.next_bundle(4000) == (notice("finished"), (notice("trip"),), 1)


@pytest.mark.parametrize("seed", range(20))
def test_every_notice_is_delivered_or_counted_and_the_most_serious_is_named(seed):
    chance = random.Random(seed)
    backlog = NoticeBacklog(10)
    kinds = [kind for kind, severity in SEVERITY.items() if severity]
    added, bundles, now = [], [], 0.0

    def add_some():
        for _ in range(chance.choice([0, 1, 1, 150])):
            added.append(notice(chance.choices(kinds, [500, 500, 9, 3, 1, 1])[0]))
            backlog.add(added[-1])

    for _ in range(100):
        add_some()
        now += chance.expovariate(0.1)
        if backlog.due_at() <= now:
            bundle = backlog.next_bundle(now)
            add_some()  # while the attempt is under way
            if chance.random() < 0.3:
                backlog.failed(now)
            else:
                backlog.delivered(bundle, now)
                bundles.append(bundle)
    backlog.end(notice("finished"), now)
    while len(backlog):
        bundles.append(backlog.next_bundle(now))
        backlog.delivered(bundles[-1], now)
    assert sum(1 + each.held_back for each in bundles) == len(added) + 1
    assert bundles[-1].notice.kind == "finished"
    named = [each for bundle in bundles for each in (bundle.notice, *bundle.others[:1])]
    assert max(each.severity for each in named) == max(each.severity for each in added)


def test_users_text_is_no_markup_in_a_chat():
    message = '<!channel> @here [here](http://x.invalid) "a" & \u011f\n\ud800'
    body = NoticeBundle(notice("alarm", message), [notice("lost", "gone")], 7).as_json("rig", None)
    fields = json.loads(body.decode("ascii"))
    assert fields["message"] == message
    assert not any(markup in fields["text"] for markup in ("<", ">", "@here", "]("))
    assert "<!channel> @here" in fields["plain"]
    assert "7 more held back" in fields["text"]
    assert fields["text"].endswith("gone")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({}, "notify: needs exactly one of command, url and file"),
        ({"url": "http://127.0.0.1/SECRET", "command": ["python"]}, "exactly one"),
        ({"command": "curl SECRET"}, "notify.command: must be a list"),
        ({"command": []}, "notify.command: must be a list"),
        ({"command": ["curl SECRET"]}, "give each argument its own entry"),
        ({"command": ["no-such-program", "SECRET"]}, "no executable program 'no-such-program'"),
        ({"command": ["python", "no_such_script.py"]}, "no_such_script.py is missing"),
        ({"url": "file:///SECRET"}, "notify.url: must begin with https://"),
        ({"url": "http://127.0.0.1:SECRET/"}, "notify.url: must begin with https://"),
        ({"url": "http://127.0.0.1/SECRET\r\nHost: x"}, "notify.url: must be ASCII"),
        ({"file": "no-such-file.toml"}, "notify.file: .* cannot be read"),
    ],
)
def test_a_wrong_table_is_refused_without_quoting_a_secret(table, words):
    with pytest.raises(ScenarioError, match=words) as refusal:
        check_notify(load_scenario("rd-column-pi", [("notify", table)]))
    assert "SECRET" not in str(refusal.value)


def test_simulate_sends_nothing(tmp_path):
    told = tmp_path / "told"
    command = ["python", "-c", f"open({str(told)!r}, 'w')"]
    simulate("rd-column-pi", overrides={"notify.command": command, "clock.duration": 600})
    assert not told.exists()
