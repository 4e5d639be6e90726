"""One subscription's sampling and publishing cycles (OPC UA part 4, 5.13.1).

There is no I/O and no clock here. Cycles are not counted one by one: the subscription computes when
it next has something to do, so an idle one costs nothing however short its interval.
"""

import math

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from plantloop.plant_server.opcua.stack.events import UaEvent, standard_id
from plantloop.plant_server.opcua.stack.monitored_items import EventItem, MonitoredItem
from plantloop.protocol import limits

_DATA_CHANGE = standard_id(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
_EVENT_LIST = standard_id(ua.ObjectIds.EventNotificationList_Encoding_DefaultBinary)
_MAX_SEQUENCE_NUMBER = 2**32 - 1
# Seconds. A sample that is due at the end of a publishing cycle belongs to that cycle.
_ROUNDING = 1e-6

SubscriptionParameters = ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters


class Subscription:
    """A subscription. Times are seconds on a monotonic clock, and intervals are milliseconds.

    Attributes:
        sample_at: The time at which ``sample`` next has work to do; infinite if never.
        unserved_seconds: The time since the client last used it or had a Publish request waiting.
    """

    def __init__(self, asked: ua.CreateSubscriptionParameters, now: float) -> None:
        self.items: dict[int, MonitoredItem] = {}
        self.is_enabled = bool(asked.PublishingEnabled)
        self.sample_at = math.inf
        self.unserved_seconds = 0
        self.sequence_number = 1
        # Both are in the order of the newest change, which keeps Plant.Clock.Sample last.
        self._unsampled: dict[MonitoredItem, tuple[float, ua.DataValue]] = {}
        self._reportable: dict[MonitoredItem, None] = {}
        self._report_at = math.inf
        self._keep_alive_at = math.inf
        self.configure(asked, now)

    def configure(self, asked: SubscriptionParameters, now: float) -> None:
        """Revise and adopt parameters. A message is due after one cycle, with or without data."""
        interval = max(limits.MIN_PUBLISHING_MILLISECONDS, asked.RequestedPublishingInterval)
        self.interval = min(interval, limits.MAX_INTERVAL_MILLISECONDS)
        max_count = int(limits.MAX_INTERVAL_MILLISECONDS / self.interval)
        self.keep_alive_count = min(asked.RequestedMaxKeepAliveCount or 1, max_count)
        self.lifetime_count = max(asked.RequestedLifetimeCount, 3 * self.keep_alive_count)
        self.priority = asked.Priority
        wanted = asked.MaxNotificationsPerPublish or math.inf
        self._max_notifications = min(wanted, limits.MAX_NOTIFICATIONS)
        self._origin = now
        self._keep_alive_at = self._next_tick(now, self.interval)

    @property
    def publish_at(self) -> float:
        """The time at which the next message is due. It is then late until a request carries it."""
        if self.has_notifications:
            return min(self._report_at, self._keep_alive_at)
        return self._keep_alive_at

    @property
    def has_notifications(self) -> bool:
        """Whether the next message would hold data."""
        return self.is_enabled and bool(self._reportable)

    @property
    def has_expired(self) -> bool:
        """Whether its lifetime is over. The first second counted may have been a short one."""
        return 1000 * (self.unserved_seconds - 1) >= self.lifetime_count * self.interval

    def on_value(self, item: MonitoredItem, value: ua.DataValue, now: float) -> None:
        """Take an attribute's present value, which may be the same as before."""
        if item.mode == ua.MonitoringMode.Disabled:
            return
        waiting = self._unsampled.pop(item, None)
        if not item.has_changed(value):
            return
        if not item.sampling_interval:
            self._enqueue(item, value, now)
            return
        # All items of one interval share their ticks, so they show the same sample of the plant.
        due = waiting[0] if waiting else self._next_tick(now, item.sampling_interval)
        self._unsampled[item] = (due, value)
        self.sample_at = min(self.sample_at, due)

    def on_event(self, item: EventItem, event: UaEvent, now: float, is_filtered: bool) -> None:
        """Offer an event to one of its items."""
        if item.offer(event, is_filtered):
            self._mark_reportable(item, now)

    def sample(self, now: float) -> None:
        """Queue the changes whose sampling interval has ended."""
        if now < self.sample_at:
            return
        for item, (due, value) in list(self._unsampled.items()):
            if due <= now:
                del self._unsampled[item]
                self._enqueue(item, value, due - _ROUNDING)
        self.sample_at = min((due for due, _ in self._unsampled.values()), default=math.inf)

    def set_mode(
        self, item: MonitoredItem, mode: ua.MonitoringMode, value: ua.DataValue | None, now: float
    ) -> None:
        """Change an item's mode. One that was disabled samples ``value`` at once, if given."""
        was_disabled = item.mode == ua.MonitoringMode.Disabled
        item.set_mode(mode)
        self._reportable.pop(item, None)
        if mode == ua.MonitoringMode.Disabled:
            self._unsampled.pop(item, None)
        elif was_disabled and value is not None:
            item.enqueue(value)
        self._mark_reportable(item, now)

    def resample(self, item: MonitoredItem, now: float) -> None:
        """Apply an item's new interval and filter to a change that waits for its tick."""
        if (waiting := self._unsampled.pop(item, None)) is not None:
            self.on_value(item, waiting[1], now)

    def take_message(self, now: float, max_bytes: int) -> tuple[ua.NotificationMessage, int]:
        """Return the next message and the size of its data, which is 0 for a keep-alive.

        A keep-alive announces the next sequence number, and does not use it up.
        """
        message = ua.NotificationMessage(ua.Counter(self.sequence_number))
        idle_seconds = (self.keep_alive_count - 1) * self.interval / 1e3
        self._keep_alive_at = self._next_tick(now, self.interval) + idle_seconds
        if not self.has_notifications:
            return message, 0
        self.sequence_number = self.sequence_number % _MAX_SEQUENCE_NUMBER + 1
        taken = self._take_notifications(max_bytes)
        size = 0
        # Each is an array of notifications. Data changes then have an empty one of diagnostics.
        for kind, are_events, end in ((_DATA_CHANGE, False, bytes(4)), (_EVENT_LIST, True, b"")):
            if parts := [part for is_event, part in taken if is_event == are_events]:
                body = len(parts).to_bytes(4, "little") + b"".join(parts) + end
                message.NotificationData.append(ua.ExtensionObject(kind, ua.ByteString(body)))
                size += len(body)
        return message, size

    def _take_notifications(self, max_bytes: int) -> list[tuple[bool, bytes]]:
        """Take the oldest notifications, encoded, each with whether it is an event."""
        parts: list[tuple[bool, bytes]] = []
        for item in list(self._reportable):
            while item.queue:
                part = struct_to_binary(item.next_notification())
                max_bytes -= len(part)
                if parts and (max_bytes < 0 or len(parts) >= self._max_notifications):
                    return parts
                parts.append((isinstance(item, EventItem), part))
                item.queue.popleft()
            del self._reportable[item]
        return parts

    def _enqueue(self, item: MonitoredItem, value: ua.DataValue, now: float) -> None:
        item.enqueue(value)
        self._mark_reportable(item, now)

    def _mark_reportable(self, item: MonitoredItem, now: float) -> None:
        if item.mode == ua.MonitoringMode.Reporting and item.queue:
            if not self._reportable:
                self._report_at = self._next_tick(now, self.interval)
            self._reportable.pop(item, None)
            self._reportable[item] = None

    def _next_tick(self, now: float, interval: float) -> float:
        seconds = interval / 1000
        return self._origin + (math.floor((now - self._origin) / seconds) + 1) * seconds
