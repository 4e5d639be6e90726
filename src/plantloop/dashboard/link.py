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
from plantloop.protocol import node_ids
from plantloop.protocol.connection import BrokenLinkError, PlantConnection, connect
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials

now = time.monotonic

LINK_FAILURES = (OSError, TimeoutError, ua.UaError, LinkError)

_RETRY_SECONDS = 0.5
# Longer than a finished plant waits for its clients to leave. Also the pause after a refusal.
_LONG_RETRY_SECONDS = 3.0
_EVENT_SECONDS = 1.0
_QUEUED_PER_ITEM = 100
_MAX_PENDING = 100_000
_MAX_MONITORED = 1000


class PlantLink:
    """Keeps a picture of the plant and its trends up to date, and connects again for ever.

    A subscription feeds the trends, so that they miss no sample. The picture comes from a Read
    four times a second: a subscription is as silent for a steady plant as for a frozen one.

    Attributes:
        picture: The last that was read, which may be stale.
        read_at: When that Read was sent.
        plant: The connection, while there is one.
        problem: Why there is none.
        may_operate: Whether the plant takes orders from this dashboard's user.
        stopped_at: When a page last asked for a stop.
        turn: Held while an order or a repeat is on its way, so that neither overtakes the other.
    """

    def __init__(self, endpoint: Endpoint, login: Credentials | None, log: Log) -> None:
        self.endpoint = endpoint
        self.picture = PlantSnapshot()
        self.read_at = -math.inf
        self.trends = Trends()
        self.holds = LeaseRenewal()
        self.plant: PlantConnection | None = None
        self.problem = f"connecting to {endpoint}"
        self.may_operate = True
        self.stopped_at = -math.inf
        self.turn = asyncio.Lock()
        self._login = login
        self._log = log
        self._events_at = -math.inf
        self._pending: deque[TrendPoint] = deque(maxlen=_MAX_PENDING)

    @property
    def is_stale(self) -> bool:
        return self.plant is None or rules.is_stale(self.read_at, now())

    async def run(self) -> None:
        while True:
            pause = _LONG_RETRY_SECONDS
            try:
                async with connect(self.endpoint, as_controller=False, login=self._login) as plant:
                    await self._follow(plant)
                self._log.info("the run has finished")
            except PlantloopError as error:
                is_absent = isinstance(error.__cause__, OSError)
                absence = f"no plant server answers at {self.endpoint}"
                self._note(absence if is_absent else str(error), "warning")
                if is_absent or isinstance(error, BrokenLinkError):
                    pause = _RETRY_SECONDS
            except Exception as error:
                # Whatever a server sends, the page must stay up, and say that it is blind.
                self._note(f"cannot read the plant at {self.endpoint}: {describe(error)}", "error")
            await asyncio.sleep(pause)

    async def refresh(self, plant: PlantConnection, with_events: bool = False) -> PlantSnapshot:
        """Read the picture anew, and return it."""
        events = self.picture.events
        # The log is the one large value, so it is read less often.
        if with_events or now() - self._events_at >= _EVENT_SECONDS:
            self._events_at = now()
            (entries,) = await plant_reader.read(plant, [plant_reader.EVENTS])
            events = parse_events(plant_reader.plain(entries) or ())
        asked_at = now()
        picture = await plant_reader.read_picture(plant, self.picture.layout, events)
        self.picture = rules.with_lateness(picture, self.picture, asked_at)
        self.read_at = asked_at
        return self.picture

    def release_holds(self, user: str) -> None:
        """Connect anew if this user holds an actuator, which sends all manual values safe."""
        if self.plant is not None and self.holds.has_any_of(user):
            self.holds.clear()
            self.plant.client.disconnect_socket()

    def datachange_notification(self, node: Node, val: object, data: DataChangeNotif) -> None:
        """Take a value from the subscription; asyncua calls this."""
        name = str(node.nodeid.Identifier)
        self._pending.append(plant_reader.change(name, data.monitored_item.Value))

    async def _follow(self, plant: PlantConnection) -> None:
        """Follow the plant until its run has finished."""
        try:
            await self._begin(plant)
            async with asyncio.TaskGroup() as group:
                drawing = group.create_task(self._draw(plant))
                while self.picture.state != "finished":
                    await asyncio.sleep(rules.POLL_SECONDS)
                    async with self.turn:
                        await self._repeat_holds(plant, await self.refresh(plant))
                await self.refresh(plant, with_events=True)
                await asyncio.sleep(2 * rules.POLL_SECONDS)  # for the last samples
                drawing.cancel()
        except* LINK_FAILURES as failures:
            why = str(failures.exceptions[0]) or "it does not answer"
            raise BrokenLinkError(f"lost the plant server at {self.endpoint}: {why}") from None
        finally:
            self.plant = None
            self.holds.clear()

    async def _begin(self, plant: PlantConnection) -> None:
        layout = await plant_reader.browse(plant)
        self.may_operate = await plant_reader.may_operate(plant)
        picture = await plant_reader.read_picture(plant, layout, ())
        if (layout, picture.scenario) != (self.picture.layout, self.picture.scenario):
            trended = [
                each for each in layout.items if each.kind not in ("disturbance", "residual")
            ]
            self.trends = Trends([item.node for item in trended[: _MAX_MONITORED - 2]])
        self.trends.interrupt()
        self.picture = picture
        await self.refresh(plant, with_events=True)
        self.plant = plant
        self._note("", "info")

    async def _draw(self, plant: PlantConnection) -> None:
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

    async def _repeat_holds(self, plant: PlantConnection, picture: PlantSnapshot) -> None:
        for item, hold in self.holds.due(picture, now()):
            # After any delay, the plant may have tripped and been reset since the picture.
            if rules.is_stale(self.read_at, sent_at := now()):
                return
            if (await write(plant, item, hold.value)).is_good():
                hold.written_at = sent_at
            else:
                self.holds.drop(item)

    def _note(self, problem: str, level: str) -> None:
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
    codes = ua.StatusCodes
    explained = (
        codes.BadInvalidState,
        codes.BadOutOfRange,
        codes.BadUserAccessDenied,
        codes.BadNotConnected,
    )
    reason = await plant.read(node_ids.REFUSAL) if status.value in explained else ""
    return str(reason or status.name)
