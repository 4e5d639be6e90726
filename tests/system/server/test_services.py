"""Each service answers as OPC UA part 4 says, or is refused with the right code."""

import asyncio
import re
import struct
from contextlib import suppress

import pytest
from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary, uatcp_to_binary

from plantloop.plant_server.opcua.stack import requests
from plantloop.protocol import limits
from plantloop.protocol.client_transport import NegotiatingClient
from plantloop.protocol.endpoint import Endpoint

from support.clients import standard_client
from support.commands import TIMEOUT
from support.paths import ROOT
from support.servers import served

Ids, Attributes, Times = ua.ObjectIds, ua.AttributeIds, ua.TimestampsToReturn
PLANT, SAMPLE = ua.NodeId("Plant", 2), ua.NodeId("Plant.Clock.Sample", 2)
NOWHERE, NAMESPACES = ua.NodeId("nowhere", 2), ua.NodeId(Ids.Server_NamespaceArray)
REFUSED = ["FindServersOnNetwork", "RegisterServer", "RegisterServer2", "QueryFirst", "QueryNext"]
REFUSED += ["HistoryUpdate", "SetTriggering"]


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    scenario = {"plant": {"model": "rd_column"}, "clock": {"mode": "lockstep"}}
    with served(tmp_path_factory.mktemp("services"), scenario) as server:
        yield server.endpoint


@pytest.fixture
async def client(endpoint):
    async with standard_client(endpoint) as plant:
        yield plant.client


def send(client, service, timeout=TIMEOUT, **fields):
    """Send a request now. Its task gives the parameters of the response, or the fault's name."""
    request, protocol = getattr(ua, f"{service}Request")(), client.uaclient.protocol
    for name, value in fields.items():
        setattr(request.Parameters, name, value)
    pending = protocol._send_request(request, timeout)

    async def answer():
        data = await asyncio.wait_for(pending, TIMEOUT)
        try:
            protocol.check_answer(data, "")
        except ua.UaStatusCodeError as error:
            return ua.StatusCode(error.code).name
        response = struct_from_binary(getattr(ua, f"{service}Response"), data)
        return getattr(response, "Parameters", response)

    return asyncio.create_task(answer())


def names(results):
    return [getattr(each, "StatusCode", each).name for each in results]


async def subscribe(client, interval=5, keep_alive=100_000, **more):
    more |= {"RequestedPublishingInterval": interval, "RequestedMaxKeepAliveCount": keep_alive}
    return (await send(client, "CreateSubscription", **more)).SubscriptionId


async def monitor(client, subscription, target=None, rule=None):
    target = target or ua.ReadValueId(SAMPLE, Attributes.Value)
    asked = ua.MonitoringParameters(7, 0, rule, 1, True)
    items = [ua.MonitoredItemCreateRequest(target, ua.MonitoringMode.Reporting, asked)]
    made = await send(
        client, "CreateMonitoredItems", SubscriptionId=subscription, ItemsToCreate=items
    )
    return made.Results[0]


def step(client):
    return client.get_node(PLANT).call_method(ua.NodeId("Plant.Step", 2))


def values(message):
    return [each.Value.Value.Value for each in message.NotificationData[0].MonitoredItems]


def test_the_docs_list_every_service_of_the_standard():
    text = (ROOT / "docs" / "address-space.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (.*?) \|", text.partition("## Services")[2], re.MULTILINE)
    listed = set(re.findall(r"\w+", " ".join(cells)))
    services = {name for name in requests.SERVICE_NAMES.values() if hasattr(ua, f"{name}Response")}
    assert len(services) >= 38
    assert services <= listed


async def test_unsupported_services_and_empty_requests_get_their_codes(client):
    subscription = await subscribe(client)
    expected = dict.fromkeys(REFUSED, "BadServiceUnsupported")
    expected |= dict.fromkeys(requests.NODE_MANAGEMENT, "BadUserAccessDenied")
    for service in requests.SESSION_SERVICES:
        if not service.startswith(("Cancel", "Republish", "CreateSub", "ModifySub")):
            expected[service] = "BadNothingToDo"
    for service, code in expected.items():
        fields = {"SubscriptionId": subscription} if "Monitor" in service else {}
        assert (service, await send(client, service, **fields)) == (service, code)
    for service in ("ModifySubscription", "Republish", "CreateMonitoredItems", "SetMonitoringMode"):
        assert await send(client, service, SubscriptionId=0) == "BadSubscriptionIdInvalid"


async def test_a_request_needs_its_sessions_token_and_an_activated_session(endpoint, client):
    other = Client(endpoint, TIMEOUT)
    await other.connect_sessionless()
    assert await send(other, "Read") == "BadSessionIdInvalid"
    token = (await other.create_session()).AuthenticationToken
    assert len(token.Identifier) == 32
    assert await send(other, "Read") == "BadSessionNotActivated"
    other.uaclient.protocol.authentication_token = client.uaclient.protocol.authentication_token
    assert await send(other, "Read") == "BadSessionIdInvalid"
    with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
        await other.uaclient.close_session(True)
    await other.disconnect_sessionless()
    assert await client.nodes.server_state.read_value() == 0


async def test_discovery_filters_by_profile_and_server(client):
    assert (await send(client, "GetEndpoints", ProfileUris=["https"])).Endpoints == []
    (found,) = await client.find_servers()
    assert await client.get_node(Ids.Server_ServerArray).read_value() == [found.ApplicationUri]
    assert await client.find_servers(["urn:plantloop"]) == []


async def test_read_honours_ranges_encodings_and_timestamps(client):
    def item(node=NAMESPACES, attribute=Attributes.Value, part=None, encoding=None):
        return ua.ReadValueId(node, attribute, part, ua.QualifiedName(encoding))

    state = ua.NodeId(Ids.Server_ServerStatus)
    cases = [
        (item(part="2"), ["urn:plantloop"]),
        (item(part="2:9,0:2"), ["urn"]),
        (item(ua.NodeId("Plant.Status.State", 2), part="0:2"), "run"),
        (item(part="3"), "BadIndexRangeNoData"),
        (item(SAMPLE, part="0"), "BadIndexRangeNoData"),
        (item(part="2:2"), "BadIndexRangeInvalid"),
        (item(part="-1"), "BadIndexRangeInvalid"),
        (item(NOWHERE), "BadNodeIdUnknown"),
        (item(attribute=99), "BadAttributeIdInvalid"),
        (item(PLANT), "BadAttributeIdInvalid"),
        (item(encoding="Default Binary"), "BadDataEncodingInvalid"),
        (item(state, encoding="Default XML"), "BadDataEncodingUnsupported"),
    ]
    read = await send(client, "Read", NodesToRead=[each for each, _ in cases])
    got = [each.Value.Value or each.StatusCode.name for each in read.Results]
    assert got == [expected for _, expected in cases]

    both = [item(SAMPLE), item(SAMPLE, Attributes.BrowseName)]
    for which, has_source, has_server in ((0, 1, 0), (1, 0, 1), (2, 1, 1), (3, 0, 0)):
        read = await send(client, "Read", NodesToRead=both, TimestampsToReturn=Times(which))
        stamps = [(bool(e.SourceTimestamp), bool(e.ServerTimestamp)) for e in read.Results]
        assert stamps == [(has_source, has_server), (False, has_server)]
    assert await send(client, "Read", NodesToRead=both, MaxAge=-1) == "BadMaxAgeInvalid"
    refusal = await send(client, "Read", NodesToRead=both, TimestampsToReturn=Times.Invalid)
    assert refusal == "BadTimestampsToReturnInvalid"


async def test_each_variable_that_the_servers_type_demands_has_a_value(client):
    async def mandatory(node):
        for child in await node.get_children():
            rules = await child.get_referenced_nodes(Ids.HasModellingRule)
            if [each.nodeid.Identifier for each in rules] == [Ids.ModellingRule_Mandatory]:
                yield child
                async for each in mandatory(child):
                    yield each

    checked = 0
    async for declared in mandatory(client.get_node(Ids.ServerType)):
        name = ua.ObjectIdNames[declared.nodeid.Identifier].replace("ServerType", "Server", 1)
        if await declared.read_node_class() == ua.NodeClass.Variable:
            (value,) = await client.read_attributes([client.get_node(getattr(Ids, name))])
            if "Diagnostics" in name and not name.endswith("EnabledFlag"):
                assert value.StatusCode.name == "BadNotReadable", name
            else:
                kind = await declared.read_data_type_as_variant_type()
                assert (value.StatusCode.name, value.Value.VariantType) == ("Good", kind), name
                checked += 1
    assert checked >= 24


async def test_browse_pages_masks_and_refuses(client):
    def look(node=PLANT, direction=0, kind=Ids.HierarchicalReferences, classes=0, mask=63):
        direction = ua.BrowseDirection(direction)
        return ua.BrowseDescription(node, direction, ua.NodeId(kind), True, classes, mask)

    async def browse(*nodes, most=0):
        asked = {"NodesToBrowse": list(nodes), "RequestedMaxReferencesPerNode": most}
        return (await send(client, "Browse", **asked)).Results

    async def browse_next(page, release=False):
        asked = {"ContinuationPoints": [page.ContinuationPoint]}
        return (
            await send(client, "BrowseNext", ReleaseContinuationPoints=release, **asked)
        ).Results[0]

    (whole,), pages = await browse(look()), await browse(look(), most=4)
    while pages[-1].ContinuationPoint:
        pages.append(await browse_next(pages[-1]))
    assert len(pages[0].References) == 4 < len(whole.References)
    assert [each for page in pages for each in page.References] == whole.References
    assert (await browse_next(pages[0])).StatusCode.name == "BadContinuationPointInvalid"
    (oldest,), newer = await browse(look(), most=1), await browse(*100 * [look()], most=1)
    assert (await browse_next(oldest)).StatusCode.name == "BadContinuationPointInvalid"
    assert (await browse_next(newer[0], release=True)) == ua.BrowseResult()

    tags, methods = await browse(look(ua.NodeId("Plant.Measurements", 2)), look(classes=4, mask=8))
    assert {each.TypeDefinition.Identifier for each in tags.References} == {Ids.AnalogItemType}
    assert {each.NodeClass for each in methods.References} == {ua.NodeClass.Unspecified}
    assert {"Step", "Stop"} < {each.BrowseName.Name for each in methods.References}
    assert names(await browse(look(NOWHERE), look(direction=3), look(kind=Ids.Server))) == [
        "BadNodeIdUnknown",
        "BadBrowseDirectionInvalid",
        "BadReferenceTypeIdInvalid",
    ]
    view = ua.ViewDescription(PLANT)
    assert await send(client, "Browse", View=view, NodesToBrowse=[look()]) == "BadViewIdUnknown"


async def test_each_browse_path_gets_its_own_result(client):
    def path(*steps, start=PLANT):
        any_kind = ua.NodeId()
        elements = [
            ua.RelativePathElement(any_kind, False, True, ua.QualifiedName(e, 2)) for e in steps
        ]
        return ua.BrowsePath(start, ua.RelativePath(elements))

    paths = [path("Clock", "Sample"), path("Clock", "x"), path(), path(""), path(start=NOWHERE)]
    results = await client.uaclient.translate_browsepaths_to_nodeids(paths)
    assert results[0].Targets[0].TargetId == SAMPLE
    expected = ["BadNoMatch", "BadNothingToDo", "BadBrowseNameInvalid", "BadNodeIdUnknown"]
    assert names(results[1:]) == expected


async def test_a_call_names_the_wrong_argument_and_a_method_that_does_nothing(client):
    wrong, standard, foreign = await client.uaclient.call(
        [
            ua.CallMethodRequest(PLANT, ua.NodeId("Plant.SetSpeed", 2), [ua.Variant("fast")]),
            ua.CallMethodRequest(ua.NodeId(Ids.Server), ua.NodeId(Ids.Server_ResendData)),
            ua.CallMethodRequest(PLANT, ua.NodeId(Ids.Server_ResendData)),
        ]
    )
    assert names([wrong, *wrong.InputArgumentResults]) == ["BadInvalidArgument", "BadTypeMismatch"]
    assert names([standard, foreign]) == ["BadNotExecutable", "BadMethodInvalid"]


async def test_an_item_that_cannot_work_is_refused(client):
    subscription = await subscribe(client)
    value, label = (ua.ReadValueId(SAMPLE, each) for each in (13, Attributes.DisplayName))
    band = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Absolute, -1)
    for target, rule, code in (
        (ua.ReadValueId(NOWHERE, 13), None, "BadNodeIdUnknown"),
        (ua.ReadValueId(SAMPLE, 13, "x"), None, "BadIndexRangeInvalid"),
        (label, ua.DataChangeFilter(), "BadFilterNotAllowed"),
        (value, ua.EventFilter(), "BadFilterNotAllowed"),
        (value, ua.AggregateFilter(), "BadMonitoredItemFilterUnsupported"),
        (value, band, "BadDeadbandFilterInvalid"),
        (ua.ReadValueId(ua.NodeId(85), Attributes.EventNotifier), None, "BadNotReadable"),
    ):
        assert (await monitor(client, subscription, target, rule)).StatusCode.name == code


async def test_a_message_can_be_republished_until_it_is_acknowledged(client):
    subscription = await subscribe(client, interval=3_600_000)
    await monitor(client, subscription)
    faster = {"RequestedPublishingInterval": 0, "RequestedMaxKeepAliveCount": 10_000}
    revised = await send(client, "ModifySubscription", SubscriptionId=subscription, **faster)
    assert (revised.RevisedPublishingInterval, revised.RevisedLifetimeCount) == (5, 30_000)
    first = await send(client, "Publish")
    assert first.AvailableSequenceNumbers == [1]

    def republish(number):
        return send(
            client, "Republish", SubscriptionId=subscription, RetransmitSequenceNumber=number
        )

    assert (await republish(1)).NotificationMessage == first.NotificationMessage
    assert await republish(2) == "BadMessageNotAvailable"
    pairs = ((subscription, 1), (subscription, 9), (0, 1))
    seen = [ua.SubscriptionAcknowledgement(*each) for each in pairs]
    waiting = send(client, "Publish", SubscriptionAcknowledgements=seen)
    sample, second = await step(client), await waiting
    assert (values(second.NotificationMessage), second.AvailableSequenceNumbers) == ([sample], [2])
    assert names(second.Results) == ["Good", "BadSequenceNumberUnknown", "BadSubscriptionIdInvalid"]
    assert await republish(1) == "BadMessageNotAvailable"


async def test_a_client_that_never_acknowledges_takes_bounded_memory(client):
    subscription = await subscribe(client, MaxNotificationsPerPublish=1)
    for _ in range(150):
        await monitor(client, subscription)
    messages = [await send(client, "Publish") for _ in range(150)]
    assert [bool(each.MoreNotifications) for each in messages] == 149 * [True] + [False]
    assert messages[-1].AvailableSequenceNumbers == list(range(23, 151))


async def test_every_waiting_publish_gets_an_answer(client):
    assert await send(client, "Publish") == "BadNoSubscription"
    subscription = await subscribe(client, interval=3_600_000)
    waiting = [send(client, "Publish") for _ in range(limits.MAX_PUBLISH_REQUESTS + 1)]
    cancel = await send(client, "Cancel", RequestHandle=client.uaclient.protocol._request_handle)
    assert cancel.CancelCount == 1
    await send(client, "DeleteSubscriptions", SubscriptionIds=[subscription])
    first, *others, last = await asyncio.gather(*waiting)
    assert (first, last) == ("BadTooManyPublishRequests", "BadRequestCancelledByClient")
    assert set(others) == {"BadNoSubscription"}

    await subscribe(client, interval=200)
    impatient, patient = send(client, "Publish", timeout=0.001), send(client, "Publish")
    assert await impatient == "BadTimeout"
    assert (await patient).NotificationMessage.NotificationData == []
    waiting = send(client, "Publish")
    await client.close_session()
    assert await waiting == "BadSessionClosed"


async def test_late_subscriptions_are_served_by_priority_and_an_unserved_one_expires(client):
    low, high = [await subscribe(client, Priority=each) for each in (1, 200)]
    brief = await subscribe(client, keep_alive=1, RequestedLifetimeCount=3)
    async with asyncio.timeout(TIMEOUT):
        asked = {"SubscriptionIds": [brief], "SendInitialValues": False}
        while names((await send(client, "TransferSubscriptions", **asked)).Results) == ["Good"]:
            await asyncio.sleep(0.1)
    messages = [await send(client, "Publish") for _ in range(3)]
    assert [each.SubscriptionId for each in messages] == [brief, high, low]
    assert messages[0].NotificationMessage.NotificationData[0].Status.name == "BadTimeout"


@pytest.mark.parametrize(("receives", "sends"), [(8192, 20_000), (20_000, 8192), (10**6, 10**6)])
async def test_the_acknowledge_binds_each_sender_by_its_receiver(endpoint, receives, sends):
    reader, writer = await asyncio.open_connection("127.0.0.1", Endpoint.parse(endpoint).port)
    writer.write(
        uatcp_to_binary(ua.MessageType.Hello, ua.Hello(0, receives, sends, 0, 0, endpoint))
    )
    sizes = struct.unpack("<2I", (await reader.readexactly(28))[12:20])
    writer.close()
    assert sizes == (min(sends, 65_535), min(receives, 65_535))


@pytest.mark.parametrize(("up", "down"), [(8192, 30_000), (30_000, 8192)])
async def test_neither_side_sends_a_chunk_larger_than_the_other_receives(endpoint, up, down):
    largest, relayed = {}, asyncio.Event()

    async def copy(reader, writer, direction):
        with suppress(asyncio.IncompleteReadError, OSError):
            while head := await reader.readexactly(8):
                chunk = head + await reader.readexactly(int.from_bytes(head[4:], "little") - 8)
                if chunk.startswith(b"HEL"):
                    chunk = chunk[:12] + struct.pack("<2I", down, up) + chunk[20:]
                largest[direction] = max(largest.get(direction, 0), len(chunk))
                writer.write(chunk)
        writer.close()

    async def relay(reader, writer):
        far = await asyncio.open_connection("127.0.0.1", Endpoint.parse(endpoint).port)
        await asyncio.gather(copy(reader, far[1], "up"), copy(far[0], writer, "down"))
        relayed.set()

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as front:
        port = front.sockets[0].getsockname()[1]
        async with NegotiatingClient(f"opc.tcp://127.0.0.1:{port}", TIMEOUT) as client:
            status = client.get_node(Ids.Server_ServerStatus)
            assert len(await client.read_values(1000 * [status])) == 1000
        await relayed.wait()
    assert 8000 < largest["up"] <= up
    assert largest["down"] == down


@pytest.mark.parametrize("limit", [{"max_messagesize": 20_000}, {"max_chunkcount": 1}])
async def test_a_response_past_the_clients_limit_is_a_fault(endpoint, limit):
    client = Client(endpoint, TIMEOUT)
    vars(client).update(limit)
    async with client:
        status = client.get_node(Ids.Server_ServerStatus)
        with pytest.raises(ua.uaerrors.BadResponseTooLarge):
            await client.read_values(1000 * [status])
        assert len(await client.read_values(10 * [status])) == 10
