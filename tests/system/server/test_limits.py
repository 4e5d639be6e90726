"""The stated caps hold, and no client can get at another's work or at the clock."""

import asyncio
from contextlib import AsyncExitStack, suppress

import pytest
from asyncua import ua

from plantloop.protocol import exchange, limits, node_ids, operator_client
from plantloop.protocol.connection import connect
from plantloop.protocol.endpoint import Endpoint
from plantloop.scenario.loading import load_scenario

from support.clients import standard_client
from support.commands import TIMEOUT
from support.scenarios import shipped
from support.servers import served, wait_for_message

DUTY, REBOILER = "Actuators.reboiler_duty", "Measurements.reboiler_temperature"
errors = ua.uaerrors


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    dropout = {"measurement": "reboiler_temperature", "kind": "dropout", "duration": 20}
    scenario = {
        "plant": {"model": "rd_column", "noise": False},
        "clock": {"mode": "lockstep"},
        "events": [{"at": 20, "fault": dropout}],
    }
    folder = tmp_path_factory.mktemp("limits")
    with served(folder, scenario) as command:
        yield command.endpoint, folder / "run"


@pytest.fixture
async def plant(server):
    async with standard_client(server[0]) as client:
        yield client


class Changes(asyncio.Queue):
    def datachange_notification(self, node, value, data):
        self.put_nowait(value)


async def monitor(plant, subscription, count, queue=0, rule=None, name="Status.Scenario"):
    """Create items that report nothing, and return the server's results."""
    asked = ua.MonitoringParameters(QueueSize=queue, Filter=rule or ua.ExtensionObject())
    what = ua.ReadValueId(plant.node(name).nodeid, ua.AttributeIds.Value)
    items = count * [ua.MonitoredItemCreateRequest(what, ua.MonitoringMode.Disabled, asked)]
    request = ua.CreateMonitoredItemsParameters(subscription.subscription_id, ItemsToCreate=items)
    return await plant.client.uaclient.create_monitored_items(request)


async def test_a_deadband_survives_bad_values_and_text_and_reports_a_slow_ramp(plant):
    changes = Changes()
    others = await plant.client.create_subscription(0, Changes())
    duty = await plant.client.create_subscription(0, changes)
    for name in (REBOILER, "Status.Events"):
        await others.deadband_monitor(plant.node(name), 0.5)
    await plant.write((DUTY, 300.0))
    band = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Absolute, 2.5)
    await duty._subscribe(plant.node(DUTY), mfilter=band, queuesize=10, sampling_interval=0)
    for step in range(1, 7):
        await plant.write((DUTY, 300.0 + step))
        assert await plant.call("Step") == step
    assert [await changes.get() for _ in range(3)] == [300, 303, 306]
    percent = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Percent, 1)
    (refused,) = await monitor(plant, duty, 1, rule=percent, name=DUTY)
    assert refused.StatusCode.name == "BadMonitoredItemFilterUnsupported"


async def test_nodes_per_request_are_capped_as_advertised(plant):
    capability = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
    most = await plant.client.get_node(capability).read_value()
    assert len(await plant.read_all(*most * [DUTY])) == most == 1000
    node, before = plant.node(DUTY), await plant.read(DUTY)
    step = ua.CallMethodRequest(plant.node().nodeid, plant.node("Step").nodeid)
    history = [ua.HistoryReadValueId(node.nodeid)] * (most + 1)
    for request in (
        plant.read_all(*(most + 1) * [DUTY]),
        plant.write(*(most + 1) * [(DUTY, 1.0)]),
        plant.client.browse_nodes(101 * [node]),
        plant.client.uaclient.call(101 * [step]),
        plant.client.uaclient.history_read(
            ua.HistoryReadParameters(ua.ReadRawModifiedDetails(), NodesToRead=history)
        ),
    ):
        with pytest.raises(errors.BadTooManyOperations):
            await request
    assert await plant.read(DUTY) == before
    assert len(await plant.client.browse_nodes(100 * [node])) == 100


async def test_subscriptions_items_and_queues_are_capped(plant):
    made = [await plant.client.create_subscription(1000, Changes()) for _ in range(10)]
    with pytest.raises(errors.BadTooManySubscriptions):
        await plant.client.create_subscription(1000, Changes())
    results = await monitor(plant, made[0], 600, queue=10**6) + await monitor(plant, made[1], 401)
    codes = [each.StatusCode.name for each in results]
    assert codes == 1000 * ["Good"] + ["BadTooManyMonitoredItems"]
    sizes = [each.RevisedQueueSize for each in results[:1000]]
    assert (max(sizes), min(sizes), sum(sizes)) == (1000, 1, 1000 + limits.MAX_QUEUED_VALUES)

    grow = ua.MonitoredItemModifyRequest(
        results[599].MonitoredItemId, ua.MonitoringParameters(QueueSize=10**6)
    )
    request = ua.ModifyMonitoredItemsParameters(made[0].subscription_id, ItemsToModify=[grow])
    assert (await plant.client.uaclient.modify_monitored_items(request))[0].RevisedQueueSize == 1
    await made[1].delete()
    assert (await monitor(plant, made[2], 1))[0].StatusCode.is_good()


@pytest.mark.study
async def test_all_sessions_together_have_a_cap_on_items(server, plant):
    mine = await plant.client.create_subscription(1000, Changes())
    async with AsyncExitStack() as stack:
        for _ in range(limits.MAX_SERVER_ITEMS // limits.MAX_ITEMS):
            other = await stack.enter_async_context(standard_client(server[0]))
            theirs = await other.client.create_subscription(1000, Changes())
            assert (await monitor(other, theirs, limits.MAX_ITEMS))[-1].StatusCode.is_good()
        assert (await monitor(plant, mine, 1))[0].StatusCode.name == "BadTooManyMonitoredItems"
    assert (await monitor(plant, mine, 1))[0].StatusCode.is_good()


async def test_a_subscription_is_its_own_sessions_alone(server, plant):
    changes = Changes()
    mine = await plant.client.create_subscription(10, changes)
    await mine.subscribe_data_change(plant.node("Clock.Sample"))
    sample = await changes.get()
    async with standard_client(server[0]) as other:
        (result,) = await other.client.uaclient.delete_subscriptions([mine.subscription_id])
        assert result.name == "BadSubscriptionIdInvalid"
        await other.call("Step")
    assert await changes.get() == sample + 1


async def test_a_large_request_ends_only_its_own_connection(server, plant):
    async with standard_client(server[0]) as other:
        assert await other.write((DUTY, "x" * 200_000)) == ["BadTypeMismatch"]
        with pytest.raises((errors.BadRequestTooLarge, ConnectionError)):
            await other.write((DUTY, "x" * limits.MAX_REQUEST_BYTES))
    wait_for_message(server[1], "its request is larger than 262,144 bytes")
    assert await plant.read("Status.State") == "running"


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "BadTcpMessageTypeInvalid"),
        (b"MSGF" + (2**31).to_bytes(4, "little"), "BadTcpMessageTooLarge"),
        (b"MSGF" + (24).to_bytes(4, "little") + bytes(16), "BadSecureChannelIdInvalid"),
        (b"HELF" + (9).to_bytes(4, "little") + bytes(1), "BadDecodingError"),
    ],
)
async def test_what_is_not_opc_ua_is_refused_at_once(server, sent, status):
    reader, writer = await asyncio.open_connection("127.0.0.1", Endpoint.parse(server[0]).port)
    writer.write(sent)
    reply = await asyncio.wait_for(reader.read(), TIMEOUT)
    writer.close()
    assert reply.startswith(b"ERR")
    assert status.encode() in reply


async def test_many_clients_lock_out_neither_a_controller_nor_a_stop(tmp_path):
    scenario = shipped(clock={"speed": 10})
    del scenario["controllers"][0]
    async with AsyncExitStack() as stack:
        url = stack.enter_context(served(tmp_path, scenario)).endpoint
        endpoint = Endpoint.parse(url)
        crowd = [
            await stack.enter_async_context(standard_client(url)) for _ in range(limits.MAX_CLIENTS)
        ]
        with pytest.raises(errors.BadTooManySessions):
            await stack.enter_async_context(standard_client(url))
        idle = []
        for _ in range(limits.MAX_PENDING_CONNECTIONS + 5):
            idle.append(await asyncio.open_connection(endpoint.host, endpoint.port))
            stack.callback(idle[-1][1].close)
        with suppress(ConnectionError):
            assert await idle[0][0].read() == b""

        seated = await stack.enter_async_context(connect(endpoint, as_controller=True))
        seated.set_timeout(TIMEOUT)
        wiring = load_scenario(scenario).controllers["reboiler"].plan.wiring
        attach = exchange.encode_request(
            exchange.AttachRequest(exchange.VERSION, "reboiler", wiring)
        )
        # In its seat it may send much, as a law's memory is.
        large = (
            exchange.encode_request(exchange.PollRequest()) + b" " * 4 * limits.MAX_REQUEST_BYTES
        )
        for request, reply in ((attach, b'"welcome"'), (large, b'"prepare"')):
            result = await seated.call(node_ids.EXCHANGE, ua.Variant(request))
            assert reply in result.OutputArguments[0].Value
        async with connect(endpoint, as_controller=False) as plant:
            await operator_client.stop(plant)
        assert await crowd[0].read("Status.State") == "tripped"

        await crowd[0].client.disconnect()
        async with standard_client(url) as late:
            assert await late.read("Status.State") == "tripped"
