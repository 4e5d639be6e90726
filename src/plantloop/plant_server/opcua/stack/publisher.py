"""One session's subscription services, and its queue of Publish requests (OPC UA part 4, 5.13)."""

import asyncio
import itertools
import math
import secrets
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError

from plantloop.plant_server.opcua.stack.subscriptions import Subscription
from plantloop.plant_server.opcua.status_codes import fault, operations, status
from plantloop.plant_server.scan_loop import now
from plantloop.protocol import limits

_Codes = ua.StatusCodes
# From a random start, so that an id from before a restart does not name a new subscription.
_subscription_ids = itertools.count(1 + secrets.randbelow(2**30))


class _PublishRequest(NamedTuple):
    handle: int
    deadline: float
    acknowledged: list[ua.StatusCode]
    reply: Callable[[Any], None]


class SessionPublisher:
    """Sends each subscription's messages when they are due and a Publish request is at hand.

    Args:
        release: Is called with each subscription that ends.

    Attributes:
        max_bytes: The data of one message is kept below this, unless one value is larger.
        late_seconds: The time for which a message has been due without any Publish request.
    """

    def __init__(self, release: Callable[[Subscription], None]) -> None:
        self.subscriptions: dict[int, Subscription] = {}
        self.max_bytes = limits.MAX_NOTIFICATION_BYTES
        self.late_seconds = 0
        self._release = release
        self._requests: deque[_PublishRequest] = deque()
        # By subscription and sequence number, oldest first, each with its size.
        self._unacknowledged: dict[tuple[int, int], tuple[ua.NotificationMessage, int]] = {}
        # The subscription and sequence number of each time-out that is yet to be reported.
        self._expired: deque[tuple[int, int]] = deque(maxlen=limits.MAX_SUBSCRIPTIONS)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def find(self, identity: int) -> Subscription:
        """Return a subscription of this session and renew its lifetime, or raise ServiceError."""
        if (subscription := self.subscriptions.get(identity)) is None:
            raise ServiceError(_Codes.BadSubscriptionIdInvalid)
        subscription.unserved_seconds = 0
        return subscription

    def create(self, asked: ua.CreateSubscriptionParameters) -> ua.CreateSubscriptionResult:
        """Serve CreateSubscription."""
        if len(self.subscriptions) >= limits.MAX_SUBSCRIPTIONS:
            raise ServiceError(_Codes.BadTooManySubscriptions)
        identity = next(_subscription_ids)
        subscription = Subscription(asked, now())
        self.subscriptions[identity] = subscription
        self.schedule(subscription)
        return ua.CreateSubscriptionResult(ua.IntegerId(identity), *_revised(subscription))

    def modify(self, asked: ua.ModifySubscriptionParameters) -> ua.ModifySubscriptionResult:
        """Serve ModifySubscription."""
        subscription = self.find(asked.SubscriptionId)
        subscription.configure(asked, now())
        self.schedule(subscription)
        return ua.ModifySubscriptionResult(*_revised(subscription))

    def set_mode(self, asked: ua.SetPublishingModeParameters) -> list[ua.StatusCode]:
        """Serve SetPublishingMode."""

        def switch(identity: int) -> None:
            subscription = self.find(identity)
            subscription.is_enabled = bool(asked.PublishingEnabled)
            self.schedule(subscription)

        return self._for_each(asked.SubscriptionIds, switch)

    def delete(self, asked: ua.DeleteSubscriptionsParameters) -> list[ua.StatusCode]:
        """Serve DeleteSubscriptions."""
        results = self._for_each(asked.SubscriptionIds, self._end)
        self._send_due()
        return results

    def kept(self, identity: int) -> list[ua.Counter]:
        """Return the numbers of a subscription's messages that can be republished."""
        return [ua.Counter(number) for each, number in self._unacknowledged if each == identity]

    def publish(
        self, asked: ua.PublishParameters, header: ua.RequestHeader, reply: Callable[[Any], None]
    ) -> None:
        """Serve Publish. ``reply`` is called once, now or later, unless the link is lost."""
        acknowledged = list(map(self._acknowledge, asked.SubscriptionAcknowledgements or ()))
        deadline = now() + (header.TimeoutHint / 1000 or math.inf)
        self._requests.append(_PublishRequest(header.RequestHandle, deadline, acknowledged, reply))
        if len(self._requests) > limits.MAX_PUBLISH_REQUESTS:
            self._requests.popleft().reply(fault(_Codes.BadTooManyPublishRequests))
        self._restart_timeouts()
        self._send_due()

    def republish(self, asked: ua.RepublishParameters) -> ua.NotificationMessage:
        """Serve Republish. A client asks for one number after another until it is refused."""
        self.find(asked.SubscriptionId)
        kept = self._unacknowledged.get((asked.SubscriptionId, asked.RetransmitSequenceNumber))
        if kept is None:
            raise ServiceError(_Codes.BadMessageNotAvailable)
        return kept[0]

    def cancel(self, asked: ua.CancelParameters) -> ua.CancelResult:
        """Serve Cancel. Only a Publish can still be waiting when a later request is served."""
        found = [each for each in self._requests if each.handle == asked.RequestHandle]
        for request in found:
            self._requests.remove(request)
            request.reply(fault(_Codes.BadRequestCancelledByClient))
        return ua.CancelResult(ua.UInt32(len(found)))

    def forget_requests(self) -> None:
        """Drop the Publish requests of a connection that is gone."""
        self._requests.clear()
        self._restart_timeouts()

    def close(self) -> None:
        """End every subscription, and answer the requests that wait."""
        while self._requests:
            self._requests.popleft().reply(fault(_Codes.BadSessionClosed))
        for identity in list(self.subscriptions):
            self._end(identity)
        self._send_due()

    def count_second(self) -> None:
        """Age the subscriptions by one second, however long the server itself was stalled."""
        if self._requests:
            return
        self.late_seconds = self.late_seconds + 1 if self._late(now()) else 0
        for identity, subscription in list(self.subscriptions.items()):
            subscription.unserved_seconds += 1
            if subscription.has_expired:
                self._expired.append((identity, subscription.sequence_number))
                self._end(identity)

    def schedule(self, subscription: Subscription) -> None:
        """Set the timer for a subscription that has changed, unless it is set early enough."""
        due = subscription.sample_at
        if self._requests:
            due = min(due, subscription.publish_at)
        if due < self._timer_at:
            self._stop_timer()
            self._timer = asyncio.get_running_loop().call_later(due - now(), self._send_due)
            self._timer_at = due

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        self._timer_at = math.inf

    def _send_due(self) -> None:
        self._stop_timer()
        moment = now()
        for subscription in self.subscriptions.values():
            subscription.sample(moment)
        while self._requests and (self._expired or self._late(moment) or not self.subscriptions):
            request = self._requests.popleft()
            if moment > request.deadline:
                request.reply(fault(_Codes.BadTimeout))
            elif self._expired or self.subscriptions:
                result = self._next_result(moment)
                result.Results = request.acknowledged
                request.reply(ua.PublishResponse(Parameters=result))
            else:
                request.reply(fault(_Codes.BadNoSubscription))
        for subscription in self.subscriptions.values():
            self.schedule(subscription)

    def _late(self, moment: float) -> list[int]:
        return [key for key, each in self.subscriptions.items() if each.publish_at <= moment]

    def _next_result(self, moment: float) -> ua.PublishResult:
        if self._expired:
            identity, number = self._expired.popleft()
            change: Any = ua.StatusChangeNotification(status(_Codes.BadTimeout))
            message = ua.NotificationMessage(ua.Counter(number), NotificationData=[change])
            return ua.PublishResult(ua.IntegerId(identity), NotificationMessage=message)
        identity = max(self._late(moment), key=lambda each: self.subscriptions[each].priority)
        # It goes to the end of the table, so that subscriptions of one priority take turns.
        subscription = self.subscriptions.pop(identity)
        self.subscriptions[identity] = subscription
        message, size = subscription.take_message(moment, self.max_bytes)
        if size:
            self._keep(identity, message, size)
        has_more: Any = subscription.has_notifications
        return ua.PublishResult(ua.IntegerId(identity), self.kept(identity), has_more, message)

    def _keep(self, identity: int, message: ua.NotificationMessage, size: int) -> None:
        kept = self._unacknowledged
        kept[identity, message.SequenceNumber] = (message, size)
        while (
            len(kept) > 2 * limits.MAX_PUBLISH_REQUESTS
            or sum(each for _, each in kept.values()) > limits.MAX_UNACKNOWLEDGED_BYTES
        ):
            del kept[next(iter(kept))]

    def _acknowledge(self, asked: ua.SubscriptionAcknowledgement) -> ua.StatusCode:
        if asked.SubscriptionId not in self.subscriptions:
            return status(_Codes.BadSubscriptionIdInvalid)
        kept = self._unacknowledged.pop((asked.SubscriptionId, asked.SequenceNumber), None)
        return status(_Codes.BadSequenceNumberUnknown if kept is None else _Codes.Good)

    def _restart_timeouts(self) -> None:
        self.late_seconds = 0
        for subscription in self.subscriptions.values():
            subscription.unserved_seconds = 0

    def _for_each(
        self, identities: list[ua.IntegerId], act: Callable[[int], None]
    ) -> list[ua.StatusCode]:
        results = []
        for identity in operations(identities):
            if identity in self.subscriptions:
                act(identity)
                results.append(status(_Codes.Good))
            else:
                results.append(status(_Codes.BadSubscriptionIdInvalid))
        return results

    def _end(self, identity: int) -> None:
        self._release(self.subscriptions.pop(identity))
        for key in [each for each in self._unacknowledged if each[0] == identity]:
            del self._unacknowledged[key]


def _revised(subscription: Subscription) -> tuple[ua.Duration, ua.Counter, ua.Counter]:
    return (
        ua.Duration(subscription.interval),
        ua.Counter(subscription.lifetime_count),
        ua.Counter(subscription.keep_alive_count),
    )
