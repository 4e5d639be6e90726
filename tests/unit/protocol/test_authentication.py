"""Passwords are checked off the event loop, and guessing is slowed."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from plantloop.plant_server.opcua.client_log import MAX_A_MINUTE, ClientLog
from plantloop.protocol.security import authentication
from plantloop.protocol.security.authentication import LoginChecker, LoginError

from support.paths import FORMAT_SAMPLES

SAMPLE = FORMAT_SAMPLES / "users-1.toml"
PASSWORD = "sämple password"


@pytest.fixture
def hashed(monkeypatch):
    """Stand in for the slow hash, and list the thread of each use."""
    threads = []

    def verify(password, stored):
        threads.append(threading.current_thread())
        return password == PASSWORD and stored is not None

    monkeypatch.setattr(authentication, "verify_password", verify)
    return threads


async def test_guessing_gets_ever_slower_and_locks_out_nobody_else(hashed):
    time = SimpleNamespace(now=0.0)
    checker = LoginChecker(SAMPLE, lambda: time.now)
    assert (await checker.check("shift", PASSWORD, "here")).role == "operator"
    checked_at = []
    for second in range(200):
        time.now = second
        before = len(hashed)
        guesses = (checker.check("shift", "guess", "there") for _ in range(4))
        outcomes = await asyncio.gather(*guesses, return_exceptions=True)
        assert all(isinstance(each, LoginError) for each in outcomes)
        checked_at += (len(hashed) - before) * [second]
    assert checked_at == [0, 0, 0, 1, 3, 7, 15, 31, 63, 123, 183]
    assert threading.current_thread() not in hashed

    with pytest.raises(LoginError, match="try again in"):
        await checker.check("shift", PASSWORD, "there")
    assert (await checker.check("shift", PASSWORD, "here")).role == "operator"
    time.now += 60
    assert (await checker.check("shift", PASSWORD, "there")).role == "operator"


async def test_an_unknown_user_costs_a_hash_and_a_removed_one_is_out(hashed, tmp_path):
    (path := tmp_path / "users.toml").write_bytes(SAMPLE.read_bytes())
    checker = LoginChecker(path)
    for _ in range(2):
        await checker.check("shift", PASSWORD, "here")
    assert len(hashed) == 1
    path.write_text("format = 1")
    with pytest.raises(LoginError, match="name or the password is wrong"):
        await checker.check("shift", PASSWORD, "here")
    assert len(hashed) == 2


def test_refusals_cannot_flood_the_record():
    time, noted = SimpleNamespace(now=0.0), []
    process = SimpleNamespace(log_event=lambda *event: noted.append(event[-1]))
    notices = ClientLog(process, lambda: None, lambda: time.now)
    for _ in range(100):
        notices.warn("client_refused", "refused")
    notices.warn("client_dropped", "dropped")
    time.now = 60
    notices.log_suppressed()
    assert noted[:-1] == MAX_A_MINUTE * ["refused"] + ["dropped"]
    assert noted[-1].startswith("90 more")
