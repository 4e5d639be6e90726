"""The one connection to the plant, which all open pages share."""

import asyncio
import math
import time
from collections import deque

from asyncua import Node, ua
from asyncua.common.subscription import DataChangeNotif

from plantloop.core.errors import LinkError, PlantloopError, describe
from plantloop.core.logs import Log
from plantloop.dashboard import plant_reader, rules
from plantloop.dashboard.lease_renewal import LeaseRenewal
from plantloop.dashboard.snapshot import AnalogItem, PlantSnapshot, parse_events
from plantloop.dashboard.trends import TrendPoint, Trends
from plantloop.protocol import limits, node_ids
from plantloop.protocol.connection import BrokenLinkError, PlantConnection, connect
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials

now = time.monotonic

LINK_FAILURES = (OSError, TimeoutError, ua.UaError, LinkError)

_RETRY_SECONDS = 0.5
# The pause after a refusal, or after a run: longer than a finished plant waits for its clients.
_LONG_RETRY_SECONDS = 3.0
_EVENT_SECONDS = 1.0
_QUEUED_PER_ITEM = 100
_MAX_PENDING = 100_000
# The statuses for which the plant publishes a reason.
_EXPLAINED = ("BadInvalidState", "BadOutOfRange", "BadUserAccessDenied", "BadNotConnected")


class PlantLink:
    """Keeps a snapshot of the plant and its trends up to date, and reconnects without limit.

    A subscription feeds the trends, so that they miss no sample. The snapshot comes from a Read
    four times a second: a subscription is as silent for a steady plant as for a frozen one.

    Attributes:
        snapshot: The last one read, which may be stale.
        read_at: The time at which that Read was sent.
        plant: The connection, while there is one.
        problem: The reason why there is no connection, or None.
        may_operate: Whether the plant accepts commands from this dashboard's user.
        stopped_at: The time at which a page last asked for a stop.
        lock: Held while a command or a renewal is being sent, so that neither overtakes the other.
    """

    def __init__(self, endpoint: Endpoint, login: Credentials | None, log: Log) -> None:
        self.endpoint = endpoint
        self.snapshot = PlantSnapshot()
        self.read_at = -math.inf
        self.trends = Trends()
        self.leases = LeaseRenewal()
        self.plant: PlantConnection | None = None
        self.problem: str | None = f"connecting to {endpoint}"
        self.may_operate = True
        self.stopped_at = -math.inf
        self.lock = asyncio.Lock()
        self._login = login
        self._log = log
        self._events_at = -math.inf
        self._pending: deque[TrendPoint] = deque(maxlen=_MAX_PENDING)

    @property
    def is_stale(self) -> bool:
        """Whether the snapshot is too old to act on, or the connection is lost."""
        return self.plant is None or rules.is_stale(self.read_at, now())

    async def run(self) -> None:
        """Connect and follow the plant, again and again, until cancelled."""
        while True:
            pause = _LONG_RETRY_SECONDS
            try:
                async with connect(self.endpoint, as_controller=False, login=self._login) as plant:
                    await self._follow(plant)
                self._log.info("the run has finished")
            except PlantloopError as error:
                is_absent = isinstance(error.__cause__, OSError)
                absence = f"no plant server answers at {self.endpoint}"
                self._set_problem(absence if is_absent else str(error), "warning")
                if is_absent or isinstance(error, BrokenLinkError):
                    pause = _RETRY_SECONDS
            except Exception as error:
                # Whatever a server sends, the page must stay up, and say that it has no data.
                self._set_problem(
                    f"cannot read the plant at {self.endpoint}: {describe(error)}", "error"
                )
            await asyncio.sleep(pause)

    async def refresh(self, plant: PlantConnection, with_events: bool = False) -> PlantSnapshot:
        """Read the snapshot anew, and return it."""
        events = self.snapshot.events
        # The log is the one large value, so it is read less often.
        if with_events or now() - self._events_at >= _EVENT_SECONDS:
            self._events_at = now()
            (entries,) = await plant_reader.read(plant, [node_ids.EVENTS])
            events = parse_events(plant_reader.good_value(entries) or ())
        asked_at = now()
        snapshot = await plant_reader.read_snapshot(plant, self.snapshot.layout, events)
        self.snapshot = rules.with_lateness(snapshot, self.snapshot, asked_at)
        self.read_at = asked_at
        return self.snapshot

    def release_leases(self, user: str) -> None:
        """Reconnect if this user has a lease, so that all manual values go to their safe values."""
        if self.plant is not None and self.leases.has_any_of(user):
            self.leases.clear()
            self.plant.client.disconnect_socket()

    def datachange_notification(self, node: Node, val: object, data: DataChangeNotif) -> None:
        """Take a value from the subscription; asyncua calls this."""
        name = str(node.nodeid.Identifier)
        self._pending.append(plant_reader.trend_point(name, data.monitored_item.Value))

    async def _follow(self, plant: PlantConnection) -> None:
        """Follow the plant until its run has finished."""
        try:
            await self._begin(plant)
            async with asyncio.TaskGroup() as group:
                trending = group.create_task(self._update_trends(plant))
                while self.snapshot.state != "finished":
                    await asyncio.sleep(rules.POLL_SECONDS)
                    async with self.lock:
                        await self._renew_leases(plant, await self.refresh(plant))
                await self.refresh(plant, with_events=True)
                await asyncio.sleep(2 * rules.POLL_SECONDS)  # for the last samples
                trending.cancel()
        except* LINK_FAILURES as failures:
            why = str(failures.exceptions[0]) or "it does not answer"
            raise BrokenLinkError(f"lost the plant server at {self.endpoint}: {why}") from None
        finally:
            self.plant = None
            self.leases.clear()

    async def _begin(self, plant: PlantConnection) -> None:
        layout = await plant_reader.browse(plant)
        self.may_operate = await plant_reader.may_operate(plant)
        snapshot = await plant_reader.read_snapshot(plant, layout, ())
        if (layout, snapshot.scenario) != (self.snapshot.layout, self.snapshot.scenario):
            trended = [
                each for each in layout.items if each.kind not in ("disturbance", "residual")
            ]
            self.trends = Trends([item.node for item in trended[: limits.MAX_ITEMS - 2]])
        self.trends.interrupt()
        self.snapshot = snapshot
        await self.refresh(plant, with_events=True)
        self.plant = plant
        self._set_problem(None, "info")

    async def _update_trends(self, plant: PlantConnection) -> None:
        """Fill the trends from history, and from then on from the subscription."""
        self._pending.clear()
        nodes = [plant.client.get_node(plant.node_id(name)) for name in self.trends.nodes]
        subscription = await plant.client.create_subscription(1000 * rules.POLL_SECONDS, self)
        await subscription.subscribe_data_change(
            nodes, queuesize=_QUEUED_PER_ITEM, sampling_interval=ua.Duration(0)
        )
        changes = await plant_reader.read_history(plant, self.trends.nodes)
        await asyncio.sleep(rules.POLL_SECONDS)
        while True:
            changes += self._pending
            self._pending.clear()
            self.trends.add(changes)
            changes = []
            await asyncio.sleep(rules.POLL_SECONDS)

    async def _renew_leases(self, plant: PlantConnection, snapshot: PlantSnapshot) -> None:
        for item, lease in self.leases.due(snapshot, now()):
            # After any delay, the plant may have tripped and been reset since the snapshot.
            if rules.is_stale(self.read_at, sent_at := now()):
                return
            if (await write(plant, item, lease.value)).is_good():
                lease.written_at = sent_at
            else:
                self.leases.drop(item)

    def _set_problem(self, problem: str | None, level: str) -> None:
        if problem != self.problem:
            self.problem = problem
            getattr(self._log, level)(problem or f"connected to {self.endpoint}")


async def write(plant: PlantConnection, item: AnalogItem, value: float) -> ua.StatusCode:
    """Write one value, and return the plant's answer."""
    data = ua.DataValue(ua.Variant(value, ua.VariantType.Double))
    request = ua.WriteValue(plant.node_id(item.node), ua.UInt32(ua.AttributeIds.Value), Value=data)
    return (await plant.client.uaclient.write(ua.WriteParameters([request])))[0]


async def refusal(plant: PlantConnection, status: ua.StatusCode) -> str:
    """Return why the plant has just refused something."""
    reason = await plant.read(node_ids.REFUSAL) if status.name in _EXPLAINED else ""
    return str(reason or status.name)
