"""Sampling, queues and publishing cycles by OPC UA part 4, on a clock that the test moves."""

import math

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary
from hypothesis import given
from hypothesis import strategies as st

from plantloop.plant_server.opcua.stack.monitored_items import MonitoredItem
from plantloop.plant_server.opcua.stack.subscriptions import Subscription

Mode = ua.MonitoringMode
OVERFLOW = 0x480


def subscribe(interval=100, keep_alive=3, lifetime=0, most=0):
    return Subscription(ua.CreateSubscriptionParameters(interval, lifetime, keep_alive, most), 0)


def monitor(subscription, handle=1, queue=10, sampling=0, oldest=True, mode=Mode.Reporting):
    """Add an item whose first value is 0."""
    item = MonitoredItem(ua.ReadValueId(ua.NodeId(1), ua.AttributeIds.Value))
    asked = ua.MonitoringParameters(handle, sampling, None, queue, oldest)
    item.configure(asked, ua.TimestampsToReturn.Neither, subscription.interval, 1000)
    subscription.set_mode(item, mode, ua.DataValue(0), 0)
    return item


def publish(subscription, now, max_bytes=10**6):
    """Return the handle, value and status of each notification."""
    subscription.sample(now)
    assert subscription.publish_at <= now
    found = []
    for data in subscription.take_message(now, max_bytes)[0].NotificationData:
        found += struct_from_binary(ua.DataChangeNotification, Buffer(data.Body)).MonitoredItems
    return [(e.ClientHandle, e.Value.Value.Value, e.Value.StatusCode.value) for e in found]


@given(st.floats(), st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_any_parameters_are_revised_to_ones_that_work(interval, keep_alive, lifetime):
    revised = subscribe(interval, keep_alive, lifetime)
    assert 5 <= revised.interval <= revised.interval * revised.keep_alive_count <= 3_600_000
    assert 3 * revised.keep_alive_count <= revised.lifetime_count < 2**32
    assert revised.publish_at == pytest.approx(revised.interval / 1000)


@pytest.mark.parametrize(
    ("asked", "revised"), [(0, 0), (-1, 100), (math.nan, 100), (1e-9, 1), (60_000, 60_000)]
)
def test_a_sampling_interval_is_never_revised_downwards(asked, revised):
    assert monitor(subscribe(), sampling=asked).sampling_interval == revised


def test_keep_alives_come_after_the_first_cycle_and_then_every_so_many():
    subscription, times = subscribe(), []
    for _ in range(3):
        times.append(subscription.publish_at)
        message, size = subscription.take_message(times[-1] + 0.001, 1000)
        assert (message.SequenceNumber, message.NotificationData, size) == (1, [], 0)
    assert times == pytest.approx([0.1, 0.4, 0.7])


def test_sequence_numbers_roll_over_to_one():
    subscription = subscribe()
    monitor(subscription)
    subscription.sequence_number = 2**32 - 1
    assert subscription.take_message(0.1, 1000)[0].SequenceNumber == 2**32 - 1
    assert subscription.sequence_number == 1


@pytest.mark.parametrize(
    ("queue", "oldest", "expected"),
    [
        (0, True, [(5, 0)]),
        (1, False, [(5, 0)]),
        (3, True, [(3, OVERFLOW), (4, 0), (5, 0)]),
        (3, False, [(0, 0), (1, 0), (5, OVERFLOW)]),
        (6, True, [(value, 0) for value in range(6)]),
    ],
)
def test_a_full_queue_discards_as_asked_and_marks_the_gap(queue, oldest, expected):
    subscription = subscribe()
    item = monitor(subscription, queue=queue, oldest=oldest)
    for value in (1, 2, 2, 3, 4, 5):
        subscription.on_value(item, ua.DataValue(value), 0.01)
    assert [each[1:] for each in publish(subscription, 0.1)] == expected


def test_items_of_one_interval_are_sampled_together_and_in_the_order_of_change():
    subscription = subscribe()
    counter, reading = (monitor(subscription, handle, sampling=50) for handle in (1, 2))
    publish(subscription, 0.101)
    for value, now in enumerate((0.11, 0.14, 0.16, 0.19), start=1):
        subscription.sample(now)
        subscription.on_value(reading, ua.DataValue(value), now)
        subscription.on_value(counter, ua.DataValue(value), now)
    assert publish(subscription, 0.201) == [(2, 2, 0), (2, 4, 0), (1, 2, 0), (1, 4, 0)]


def test_sampling_queues_silently_and_an_item_enabled_again_reports_its_value():
    subscription = subscribe(keep_alive=1)
    item = monitor(subscription, mode=Mode.Sampling)
    subscription.on_value(item, ua.DataValue(1), 0.05)
    assert publish(subscription, 0.11) == []
    subscription.set_mode(item, Mode.Reporting, ua.DataValue(1), 0.12)
    assert publish(subscription, 0.21) == [(1, 0, 0), (1, 1, 0)]
    subscription.set_mode(item, Mode.Disabled, None, 0.22)
    subscription.on_value(item, ua.DataValue(2), 0.23)
    subscription.set_mode(item, Mode.Reporting, ua.DataValue(1), 0.24)
    assert publish(subscription, 0.31) == [(1, 1, 0)]


def test_disabled_publishing_sends_keep_alives_and_keeps_the_data():
    subscription = subscribe()
    monitor(subscription)
    subscription.is_enabled = False
    assert publish(subscription, 0.11) == []
    subscription.is_enabled = True
    assert publish(subscription, 0.21) == [(1, 0, 0)]


@pytest.mark.parametrize(("most", "max_bytes", "sizes"), [(2, 1000, [2, 2, 1]), (0, 1, 5 * [1])])
def test_what_does_not_fit_into_a_message_is_due_at_once(most, max_bytes, sizes):
    subscription = subscribe(most=most)
    for handle in range(5):
        monitor(subscription, handle)
    assert [len(publish(subscription, 0.11, max_bytes)) for _ in sizes] == sizes
    assert subscription.publish_at == pytest.approx(0.4)
