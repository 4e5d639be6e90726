"""A monitored item: its filter and its queue (OPC UA part 4, 5.12.1). No I/O and no clock."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from asyncua import ua

# What is decoded is of this class, not of its subclass ua.DataChangeFilter.
from asyncua.ua.uaprotocol_auto import DataChangeFilter

from plantloop.plant_server.opcua.stack import events
from plantloop.plant_server.opcua.stack.attributes import select_range, select_timestamps
from plantloop.plant_server.opcua.status_codes import status
from plantloop.protocol import limits

_Codes = ua.StatusCodes
# The bits InfoType = DataValue and Overflow of a status code.
_OVERFLOW = 0x480


class MonitoredItem:
    """One attribute that a client watches. ``configure`` comes before any other use.

    Attributes:
        sampling_interval: In milliseconds; 0 takes every change.
        queue: The values that wait to be published, oldest first.
    """

    def __init__(self, target: ua.ReadValueId) -> None:
        self.target = target
        self.mode = ua.MonitoringMode.Disabled
        self.sampling_interval = 0.0
        self.queue_size = 1
        self.queue: deque[Any] = deque()
        self._last_queued: ua.DataValue | None = None

    def configure(
        self,
        asked: ua.MonitoringParameters,
        timestamps: ua.TimestampsToReturn,
        publishing_interval: float,
        spare_size: int,
    ) -> None:
        """Revise and adopt parameters. The queue may grow by ``spare_size`` at most."""
        self._asked = asked
        self._timestamps = timestamps
        if asked.SamplingInterval > 0:
            interval = max(asked.SamplingInterval, limits.MIN_SAMPLING_MILLISECONDS)
            self.sampling_interval = min(interval, limits.MAX_INTERVAL_MILLISECONDS)
        else:
            self.sampling_interval = 0.0 if asked.SamplingInterval == 0 else publishing_interval
        self.queue_size = min(
            asked.QueueSize or 1, limits.MAX_QUEUE_SIZE, self.queue_size + spare_size
        )
        self._discard_excess()

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        """Change the mode. A disabled item forgets its values, so its next sample is reported."""
        self.mode = mode
        if mode == ua.MonitoringMode.Disabled:
            self.queue.clear()
            self._last_queued = None

    def has_changed(self, value: ua.DataValue) -> bool:
        """Return whether the attribute's value would pass the filter."""
        part = select_range(value, self.target.IndexRange)
        return _passes_filter(self._last_queued, part, self._asked.Filter)

    def enqueue(self, value: ua.DataValue) -> None:
        """Queue a value that has passed the filter."""
        self._last_queued = select_range(value, self.target.IndexRange)
        self.queue.append(self._last_queued)
        self._discard_excess()

    def next_notification(self) -> ua.MonitoredItemNotification | ua.EventFieldList:
        """Return the oldest value as it is published, and leave it in the queue."""
        value = select_timestamps(self.queue[0], self.target, self._timestamps)
        return ua.MonitoredItemNotification(self._asked.ClientHandle, value)

    def _discard_excess(self) -> None:
        """Shorten the queue, and mark the value that follows the gap. The newest always stays."""
        queue = self.queue
        while len(queue) > self.queue_size:
            del queue[0 if self._asked.DiscardOldest else -2]
            if self.queue_size > 1:
                place = 0 if self._asked.DiscardOldest else -1
                code = (queue[place].StatusCode or ua.StatusCode()).value
                queue[place] = replace(queue[place], StatusCode=status(code | _OVERFLOW))


class EventItem(MonitoredItem):
    """An item on a notifier, whose queue holds events."""

    def __init__(self, target: ua.ReadValueId) -> None:
        super().__init__(target)
        self._overflow: events.UaEvent | None = None

    def configure(
        self,
        asked: ua.MonitoringParameters,
        timestamps: ua.TimestampsToReturn,
        publishing_interval: float,
        spare_size: int,
    ) -> None:
        # For events, the sizes 0 and 1 leave the choice to the server.
        size = asked.QueueSize if asked.QueueSize > 1 else ua.Counter(limits.MAX_QUEUE_SIZE)
        revised = replace(asked, QueueSize=size, SamplingInterval=ua.Duration(0))
        self._rule = asked.Filter if isinstance(asked.Filter, ua.EventFilter) else ua.EventFilter()
        super().configure(revised, timestamps, publishing_interval, spare_size)

    def offer(self, event: events.UaEvent, is_filtered: bool = True) -> bool:
        """Queue an event unless the mode or the filter forbids it, and return whether it was."""
        if self.mode == ua.MonitoringMode.Disabled:
            return False
        if is_filtered and not events.passes_where_clause(event, self._rule):
            return False
        self.queue.append(event)
        self._discard_excess()
        return True

    def next_notification(self) -> ua.EventFieldList:
        clauses = self._rule.SelectClauses or ()
        fields = [events.select_field(self.queue[0], each) for each in clauses]
        return ua.EventFieldList(self._asked.ClientHandle, fields)

    def _discard_excess(self) -> None:
        """Shorten the queue. An event that tells of the loss has a place beyond its size."""
        if len(self.queue) <= self.queue_size:
            return
        kept = [each for each in self.queue if each is not self._overflow]
        if len(kept) <= self.queue_size:
            return
        kind = ua.ObjectIds.EventQueueOverflowEventType
        self._overflow = events.server_event("events were lost, as their queue was full", kind)
        if self._asked.DiscardOldest:
            self.queue = deque([self._overflow, *kept[-self.queue_size :]])
        else:
            self.queue = deque([*kept[: self.queue_size - 1], kept[-1], self._overflow])


def filter_problem(rule: object, target: ua.ReadValueId) -> ua.StatusCode | None:
    """Return the status that refuses a filter on this attribute, or None if it is valid."""
    if rule is None or (isinstance(rule, ua.ExtensionObject) and rule.TypeId.is_null()):
        return None
    if isinstance(rule, ua.EventFilter):
        if target.AttributeId != ua.AttributeIds.EventNotifier:
            return status(_Codes.BadFilterNotAllowed)
        return None if (code := events.event_filter_problem(rule)) is None else status(code)
    if not isinstance(rule, DataChangeFilter):
        return status(_Codes.BadMonitoredItemFilterUnsupported)
    if target.AttributeId != ua.AttributeIds.Value:
        return status(_Codes.BadFilterNotAllowed)
    if rule.DeadbandType == ua.DeadbandType.Percent:
        return status(_Codes.BadMonitoredItemFilterUnsupported)
    is_absolute = rule.DeadbandType == ua.DeadbandType.Absolute
    if rule.DeadbandType and not (is_absolute and 0 <= rule.DeadbandValue < math.inf):
        return status(_Codes.BadDeadbandFilterInvalid)
    return None


def _passes_filter(last: ua.DataValue | None, value: ua.DataValue, rule: object) -> bool:
    if last is None or last.StatusCode != value.StatusCode:
        return True
    old = last.Value and last.Value.Value
    new = value.Value and value.Value.Value
    if not isinstance(rule, DataChangeFilter):
        return bool(old != new)
    if rule.Trigger == ua.DataChangeTrigger.Status:
        return False
    if rule.DeadbandType and isinstance(old, int | float) and isinstance(new, int | float):
        return old != new and not abs(new - old) <= rule.DeadbandValue
    by_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
    return bool(old != new) or (by_time and last.SourceTimestamp != value.SourceTimestamp)
