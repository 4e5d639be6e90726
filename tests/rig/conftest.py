import time
from types import SimpleNamespace

import pytest
from serial.urlhandler import protocol_socket


@pytest.fixture(autouse=True)
def _close_sockets_at_once(monkeypatch):
    """pyserial sleeps for 0.3 s after closing a socket, which adds up over these tests."""
    quick = SimpleNamespace(sleep=lambda seconds: None, time=time.time)
    monkeypatch.setattr(protocol_socket, "time", quick)
