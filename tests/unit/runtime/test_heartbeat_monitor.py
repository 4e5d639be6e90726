"""The rule by which a server counts as hung."""

import pytest

from plantloop.runtime.server_watch import HeartbeatMonitor


def seconds_until_overdue(monitor):
    monitor.is_overdue_after(0.25)
    looks = (look for look in range(1, 4000) if monitor.is_overdue_after(0.25))
    return next(looks, 0) / 4 or None


def monitor_after(*states, listening=True, starts_on_hardware=True):
    monitor = HeartbeatMonitor(starts_on_hardware)
    monitor.take({"listening": ""} if listening else {"starting": True})
    for state in states:
        monitor.take({"hardware": state, "at": 0})
    return monitor


@pytest.mark.parametrize(
    ("monitor", "seconds"),
    [
        (monitor_after("open"), 10),
        (monitor_after("open", "claimed"), 10),
        (monitor_after("open", "closed"), None),
        (monitor_after(listening=False), 60),
        (monitor_after(listening=False, starts_on_hardware=False), None),
    ],
)
def test_silence_counts_only_while_hardware_may_be_in_use(monitor, seconds):
    assert seconds_until_overdue(monitor) == seconds


def test_a_slow_server_is_not_hung():
    monitor = monitor_after("open")
    for _ in range(10):
        monitor.take({"progress": []})
        assert not any(monitor.is_overdue_after(0.25) for _ in range(36))


def test_a_suspend_or_a_stalled_supervisor_is_not_the_servers_silence():
    monitor = monitor_after("open")
    assert not any(monitor.is_overdue_after(seconds) for seconds in (0.25, 3600, 0.25, 3600))
