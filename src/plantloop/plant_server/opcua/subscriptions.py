"""One session's subscriptions, within their caps.

asyncua keeps all subscriptions in one table, where any session can delete any other's. It also
lets a monitored item's filter raise into whoever changes the value, which here is the clock.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.monitored_item_service import MonitoredItemData, MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService

# What is decoded is of this class, not of its subclass ua.DataChangeFilter.
from asyncua.ua.uaprotocol_auto import DataChangeFilter

from plantloop.plant_server.opcua import limits

_Codes = ua.StatusCodes
_identities = itertools.count(1)
# Long enough at any interval that a stalled client is dropped, and reported, before it runs out.
_LIFETIME_COUNT = 15_000


class Subscriptions(SubscriptionService):
    """``all_items`` counts the monitored items of the whole server."""

    all_items: Callable[[], int]

    def item_count(self) -> int:
        return sum(len(table) for table in self._tables())

    def spare_places(self) -> int:
        taken = sum(item.queue_size - 1 for table in self._tables() for item in table.values())
        return limits.QUEUED_VALUES - taken

    async def create_subscription(
        self, params: ua.CreateSubscriptionParameters, *arguments: Any, **options: Any
    ) -> ua.CreateSubscriptionResult:
        if len(self.subscriptions) >= limits.SUBSCRIPTIONS:
            raise ServiceError(_Codes.BadTooManySubscriptions)
        asked, (least, most) = params.RequestedPublishingInterval, limits.PUBLISHING_MILLISECONDS
        # 0 means "at once", and needs no timer.
        params.RequestedPublishingInterval = ua.Duration(
            min(max(asked, least), most) if asked > 0 else 0
        )
        self._sub_id_counter = next(_identities)
        result = await super().create_subscription(params, *arguments, **options)
        subscription = self.subscriptions[result.SubscriptionId]
        subscription.data = replace(result, RevisedLifetimeCount=ua.Counter(_LIFETIME_COUNT))
        # asyncua makes a logger for each subscription, and the logging module keeps all for ever.
        items = subscription.monitored_item_srv = _Items(subscription, self.aspace)
        logging.root.manager.loggerDict.pop(items.logger.name, None)
        for holder in logging.root.manager.loggerDict.values():
            if isinstance(holder, logging.PlaceHolder):
                holder.loggerMap.pop(items.logger, None)
        items.owner = self
        return result

    def _tables(self) -> Iterator[dict[int, MonitoredItemData]]:
        return (each.monitored_item_srv._monitored_items for each in self.subscriptions.values())


class _Items(MonitoredItemService):
    owner: Subscriptions

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        owner, results = self.owner, []
        room = min(limits.ITEMS - owner.item_count(), limits.ALL_ITEMS - owner.all_items())
        spare = owner.spare_places()
        for item in params.ItemsToCreate or ():
            asked = item.RequestedParameters
            code = _check_filter(asked.Filter) if room > 0 else _Codes.BadTooManyMonitoredItems
            if item.ItemToMonitor.AttributeId == ua.AttributeIds.EventNotifier and room > 0:
                code = _Codes.Good if isinstance(asked.Filter, ua.EventFilter) else code
            if code != _Codes.Good:
                results.append(ua.MonitoredItemCreateResult(ua.StatusCode(ua.UInt32(code))))
                continue
            asked.QueueSize = _queue_size(asked.QueueSize, spare)
            one = ua.CreateMonitoredItemsParameters(ItemsToCreate=[item])
            results += await super().create_monitored_items(one)
            if results[-1].StatusCode.is_good():
                room, spare = room - 1, spare - (asked.QueueSize - 1)
        return results

    def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        results, spare = [], self.owner.spare_places()
        for change in params.ItemsToModify or ():
            item, asked = (
                self._monitored_items.get(change.MonitoredItemId),
                change.RequestedParameters,
            )
            code = _Codes.BadMonitoredItemIdInvalid if item is None else _check_filter(asked.Filter)
            result = ua.MonitoredItemModifyResult(ua.StatusCode(ua.UInt32(code)))
            if item is not None and code == _Codes.Good:
                spare += item.queue_size - 1
                item.queue_size = result.RevisedQueueSize = _queue_size(asked.QueueSize, spare)
                spare -= item.queue_size - 1
                item.filter, item.client_handle = asked.Filter, asked.ClientHandle
                result.RevisedSamplingInterval = self.isub.data.RevisedPublishingInterval
                del self.isub._triggered_datachanges.get(change.MonitoredItemId, [])[
                    : -item.queue_size
                ]
            results.append(result)
        return results

    def _delete_monitored_items(self, mid: int) -> ua.StatusCode:
        self.isub._triggered_datachanges.pop(mid, None)
        return super()._delete_monitored_items(mid)

    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        identity = self._monitored_datachange[handle]
        item = self._monitored_items[identity]
        if item.mode == ua.MonitoringMode.Disabled:
            item.mvalue.current_dvalue = None
        elif is_news(item.mvalue.current_dvalue, value, item.filter):
            item.mvalue.current_dvalue = value
            change = ua.MonitoredItemNotification(ua.IntegerId(item.client_handle or 0), value)
            await self.isub.enqueue_datachange_event(identity, change, item.queue_size)


def is_news(reported: ua.DataValue | None, value: ua.DataValue, rule: object) -> bool:
    """Return whether a value differs enough from the one last reported."""
    if reported is None or reported.StatusCode != value.StatusCode:
        return True
    old, new = (each.Value and each.Value.Value for each in (reported, value))
    if not isinstance(rule, DataChangeFilter):
        return bool(old != new)
    if rule.Trigger == ua.DataChangeTrigger.Status:
        return False
    if rule.DeadbandType and isinstance(old, int | float) and isinstance(new, int | float):
        return old != new and not abs(new - old) <= rule.DeadbandValue
    by_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
    return bool(old != new) or (by_time and reported.SourceTimestamp != value.SourceTimestamp)


def _check_filter(rule: object) -> int:
    if isinstance(rule, DataChangeFilter):
        if rule.DeadbandType not in (ua.DeadbandType.None_, ua.DeadbandType.Absolute):
            return _Codes.BadMonitoredItemFilterUnsupported
        is_valid = not rule.DeadbandType or 0 <= rule.DeadbandValue < math.inf
        return _Codes.Good if is_valid else _Codes.BadDeadbandFilterInvalid
    return _Codes.BadMonitoredItemFilterUnsupported if rule else _Codes.Good


def _queue_size(asked: int, spare: int) -> ua.Counter:
    return ua.Counter(min(asked or limits.DEFAULT_QUEUE, limits.QUEUE, 1 + spare))
