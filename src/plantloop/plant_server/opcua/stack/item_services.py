"""One session's services for monitored items, within their limits (OPC UA part 4, 5.12)."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

from asyncua import ua
from asyncua.server.address_space import AddressSpace

from plantloop.plant_server.opcua.stack import attributes
from plantloop.plant_server.opcua.stack.events import UaEvent, server_event
from plantloop.plant_server.opcua.stack.monitored_items import (
    EventItem,
    MonitoredItem,
    filter_problem,
)
from plantloop.plant_server.opcua.stack.publisher import SessionPublisher
from plantloop.plant_server.opcua.stack.subscriptions import Subscription
from plantloop.plant_server.opcua.status_codes import operations, status
from plantloop.plant_server.scan_loop import now
from plantloop.protocol import limits

_Codes = ua.StatusCodes
_EVENTS_BIT = 1 << ua.EventNotifier.SubscribeToEvents


class ItemServices:
    """Connects monitored items to the address space, which tells them of each change.

    Args:
        nodes: The address space.
        read: Returns an attribute as the session's user sees it.
        server_room: Takes the number of items wanted, and returns how many the server can add.
    """

    def __init__(
        self,
        nodes: AddressSpace,
        read: Callable[[ua.ReadValueId], ua.DataValue],
        server_room: Callable[[int], int],
    ) -> None:
        self.publisher = SessionPublisher(self._release)
        self._nodes = nodes
        self._read = read
        self._server_room = server_room
        self._item_ids = itertools.count(1)
        # Each item's handle in the address space.
        self._handles: dict[MonitoredItem, int] = {}
        self._event_items: dict[EventItem, Subscription] = {}
        self._spare_queue_size = limits.MAX_QUEUED_VALUES

    @property
    def item_count(self) -> int:
        """The number of monitored items in this session."""
        return len(self._handles)

    def create(
        self, request: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        """Serve CreateMonitoredItems."""
        subscription = self.publisher.find(request.SubscriptionId)
        attributes.check_timestamps(request.TimestampsToReturn)
        wanted = operations(request.ItemsToCreate)
        max_items = min(limits.MAX_ITEMS, self.item_count + self._server_room(len(wanted)))
        results = []
        for asked in wanted:
            target = asked.ItemToMonitor
            problem = self._item_problem(target, asked.RequestedParameters.Filter)
            is_for_events = target.AttributeId == ua.AttributeIds.EventNotifier
            is_full = is_for_events and len(self._event_items) >= limits.MAX_EVENT_ITEMS
            if is_full or self.item_count >= max_items:
                problem = status(_Codes.BadTooManyMonitoredItems)
            if problem is not None:
                results.append(ua.MonitoredItemCreateResult(problem))
                continue
            identity = ua.IntegerId(next(self._item_ids))
            item = EventItem(target) if is_for_events else MonitoredItem(target)
            if isinstance(item, EventItem):
                self._event_items[item] = subscription
            subscription.items[identity] = item
            revised = self._configure(
                subscription, item, asked.RequestedParameters, request.TimestampsToReturn
            )
            attribute = ua.AttributeIds(target.AttributeId)
            notify = partial(self._on_change, subscription, item)
            _, self._handles[item] = self._nodes.add_datachange_callback(
                target.NodeId, attribute, notify
            )
            self._set_mode(subscription, item, asked.MonitoringMode)
            results.append(ua.MonitoredItemCreateResult(ua.StatusCode(), identity, *revised))
        return results

    def modify(
        self, request: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        """Serve ModifyMonitoredItems."""
        subscription = self.publisher.find(request.SubscriptionId)
        attributes.check_timestamps(request.TimestampsToReturn)
        results = []
        for change in operations(request.ItemsToModify):
            asked = change.RequestedParameters
            if (item := subscription.items.get(change.MonitoredItemId)) is None:
                result = ua.MonitoredItemModifyResult(status(_Codes.BadMonitoredItemIdInvalid))
            elif (problem := filter_problem(asked.Filter, item.target)) is not None:
                result = ua.MonitoredItemModifyResult(problem)
            else:
                revised = self._configure(subscription, item, asked, request.TimestampsToReturn)
                result = ua.MonitoredItemModifyResult(ua.StatusCode(), *revised)
                subscription.resample(item, now())
            results.append(result)
        self.publisher.schedule(subscription)
        return results

    def set_mode(self, request: ua.SetMonitoringModeParameters) -> list[ua.StatusCode]:
        """Serve SetMonitoringMode."""
        subscription = self.publisher.find(request.SubscriptionId)
        results = []
        for identity in operations(request.MonitoredItemIds):
            if (item := subscription.items.get(identity)) is not None:
                self._set_mode(subscription, item, request.MonitoringMode)
            results.append(_result_for(item))
        return results

    def delete(self, request: ua.DeleteMonitoredItemsParameters) -> list[ua.StatusCode]:
        """Serve DeleteMonitoredItems."""
        subscription = self.publisher.find(request.SubscriptionId)
        results = []
        for identity in operations(request.MonitoredItemIds):
            if (item := subscription.items.pop(identity, None)) is not None:
                self._detach(subscription, item)
            results.append(_result_for(item))
        return results

    def report_again(self, subscription: Subscription) -> None:
        """Queue the present value of each reporting item that has none waiting."""
        for item in subscription.items.values():
            if item.mode == ua.MonitoringMode.Reporting and not item.queue:
                self._set_mode(subscription, item, ua.MonitoringMode.Disabled)
                self._set_mode(subscription, item, ua.MonitoringMode.Reporting)

    def report_event(self, event: UaEvent) -> None:
        """Offer an event to every item for events. All notifiers of this server have all events."""
        for item, subscription in self._event_items.items():
            subscription.on_event(item, event, now(), is_filtered=True)
            self.publisher.schedule(subscription)

    def refresh_conditions(
        self, retained: Sequence[UaEvent], subscription_id: int, item_id: int | None = None
    ) -> int:
        """Serve ConditionRefresh, or for one item ConditionRefresh2, and return the status code."""
        if (subscription := self.publisher.subscriptions.get(subscription_id)) is None:
            return _Codes.BadSubscriptionIdInvalid
        named = (item for key, item in subscription.items.items() if item_id in (None, key))
        if not (items := [item for item in named if isinstance(item, EventItem)]):
            return _Codes.BadNothingToDo if item_id is None else _Codes.BadMonitoredItemIdInvalid
        ids = ua.ObjectIds
        start = server_event("the refresh begins", ids.RefreshStartEventType, ids.SystemEventType)
        end = server_event("the refresh has ended", ids.RefreshEndEventType, ids.SystemEventType)
        for item in items:
            for event in (start, *retained, end):
                is_filtered = event is not start and event is not end
                subscription.on_event(item, event, now(), is_filtered)
        self.publisher.schedule(subscription)
        return _Codes.Good

    def _item_problem(self, target: ua.ReadValueId, rule: object) -> ua.StatusCode | None:
        if (problem := attributes.item_problem(self._nodes, target)) is not None:
            return problem
        if target.AttributeId == ua.AttributeIds.EventNotifier:
            notifier = self._read(target).Value
            if notifier is None or not notifier.Value & _EVENTS_BIT:
                return status(_Codes.BadNotReadable)
        return filter_problem(rule, target)

    def _configure(
        self,
        subscription: Subscription,
        item: MonitoredItem,
        asked: ua.MonitoringParameters,
        timestamps: ua.TimestampsToReturn,
    ) -> tuple[ua.Duration, ua.Counter]:
        before = item.queue_size
        item.configure(asked, timestamps, subscription.interval, self._spare_queue_size)
        self._spare_queue_size -= item.queue_size - before
        return ua.Duration(item.sampling_interval), ua.Counter(item.queue_size)

    def _set_mode(
        self, subscription: Subscription, item: MonitoredItem, mode: ua.MonitoringMode
    ) -> None:
        value = None if isinstance(item, EventItem) else self._read(item.target)
        subscription.set_mode(item, mode, value, now())
        self.publisher.schedule(subscription)

    async def _on_change(
        self, subscription: Subscription, item: MonitoredItem, _handle: int, value: ua.DataValue
    ) -> None:
        subscription.on_value(item, value, now())
        self.publisher.schedule(subscription)

    def _detach(self, subscription: Subscription, item: MonitoredItem) -> None:
        subscription.set_mode(item, ua.MonitoringMode.Disabled, None, now())
        self._nodes.delete_datachange_callback(self._handles.pop(item))
        if isinstance(item, EventItem):
            del self._event_items[item]
        self._spare_queue_size += item.queue_size - 1

    def _release(self, subscription: Subscription) -> None:
        for item in subscription.items.values():
            self._detach(subscription, item)


def _result_for(item: MonitoredItem | None) -> ua.StatusCode:
    return status(_Codes.BadMonitoredItemIdInvalid if item is None else _Codes.Good)
