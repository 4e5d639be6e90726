"""HistoryRead returns what a live client saw."""

import asyncio

import pytest
from asyncua import ua

from support.clients import standard_client
from support.commands import ANY_PORT
from support.servers import history_by_node_opcua, served

REBOILER, DUTY = "Measurements.reboiler_temperature", "Actuators.reboiler_duty"
RECORDED = (
    "Clock.Batch",
    "Clock.Sample",
    "Clock.Time",
    REBOILER,
    DUTY,
    "Setpoints.reboiler_temperature",
    "Disturbances.feed_temperature",
    "Twin.Predictions.reboiler_temperature",
    "Twin.Residuals.reboiler_temperature",
)
DROPOUT = {"measurement": "reboiler_temperature", "kind": "dropout", "duration": 20}
SCENARIO = {
    "plant": {"model": "rd_column", "twin": True},
    "clock": {"mode": "lockstep", "duration": 60, "batches": 3},
    "setpoints": {"reboiler_temperature": [[0, 70], [60, 76]]},
    "events": [{"at": 20, "fault": DROPOUT}],
}
NEVER = ua.get_win_epoch()


def essence(values):
    return [(each.Value, each.StatusCode.name, each.SourceTimestamp) for each in values]


async def watch(endpoint, steps):
    """Step the plant, and return each node's live values."""
    seen = []
    async with standard_client(endpoint) as plant:
        for step in range(steps + 1):
            if step:
                await plant.call("Step")
            if await plant.read("Clock.Sample") < 6:
                await plant.write((DUTY, 300.0 + step))
            seen.append(essence(await plant.read_all(*RECORDED)))
    return dict(zip(RECORDED, map(list, zip(*seen, strict=True)), strict=True))


async def history(plant, names, details, points=None):
    items = [
        ua.HistoryReadValueId(plant.node(name).nodeid, ContinuationPoint=point)
        for name, point in zip(names, points or [None] * len(names), strict=True)
    ]
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, items)
    return await plant.client.uaclient.history_read(request)


def raw(start=NEVER, end=NEVER, count=0):
    return ua.ReadRawModifiedDetails(False, start, end, count, ReturnBounds=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with served(tmp_path_factory.mktemp("history"), SCENARIO) as server:
        yield server.endpoint, asyncio.run(watch(server.endpoint, 10))


@pytest.fixture
def live(run):
    return run[1]


@pytest.fixture
async def plant(run):
    async with standard_client(run[0]) as client:
        yield client


async def test_history_equals_the_live_values_across_batches(plant, live):
    assert [status for _, status, _ in live[REBOILER]].count("BadSensorFailure") == 4
    for name in RECORDED:
        assert essence(await plant.node(name).read_raw_history()) == live[name][::-1], name


async def test_pages_of_several_nodes_forwards_and_backwards(plant, live):
    stamps = [stamp for *_, stamp in live[DUTY]]
    for details, span in (
        (raw(stamps[1], stamps[9], 3), slice(1, 9)),
        (raw(stamps[9], stamps[1], 3), slice(9, 1, -1)),
        (raw(end=stamps[7], count=3), slice(7, None, -1)),
    ):
        found, points, sizes = {name: [] for name in RECORDED}, None, []
        while points is None or any(points):
            results = await history(plant, RECORDED, details, points)
            points = [each.ContinuationPoint for each in results]
            sizes.append(len(results[0].HistoryData.DataValues))
            for name, each in zip(RECORDED, results, strict=True):
                found[name] += essence(each.HistoryData.DataValues)
        assert sizes == [3, 3, 2]
        assert found == {name: values[span] for name, values in live.items()}


async def test_what_has_no_history_says_so(plant):
    names = ("Status.State", "Measurements.absent", DUTY, DUTY)
    results = await history(plant, names, raw(count=1), [None, None, b"nonsense", None])
    assert [each.StatusCode.name for each in results] == [
        "BadHistoryOperationUnsupported",
        "BadNodeIdUnknown",
        "BadContinuationPointInvalid",
        "Good",
    ]
    (averaged,) = await history(plant, [DUTY], ua.ReadProcessedDetails())
    assert averaged.StatusCode.name == "BadHistoryOperationUnsupported"
    (early,) = await history(plant, [DUTY], raw(end=NEVER.replace(year=2000), count=5))
    assert (early.StatusCode.name, early.HistoryData.DataValues) == ("GoodNoData", [])


async def test_nodes_declare_their_history(plant):
    for name in (*RECORDED, "Status.State"):
        node = plant.node(name)
        declared = {
            (await node.read_attribute(ua.AttributeIds.Historizing)).Value.Value,
            ua.AccessLevel.HistoryRead in await node.get_access_level(),
            ua.AccessLevel.HistoryRead in await node.get_user_access_level(),
        }
        assert declared == {name in RECORDED}


@pytest.mark.study
def test_a_client_from_another_stack(run, live, tmp_path):
    pages = history_by_node_opcua(run[0], tmp_path, f"Plant.{REBOILER}")
    assert list(map(len, pages)) == [4, 4, 3]
    expected = [[value.Value, status] for value, status, _ in live[REBOILER]]
    assert [each for page in pages for each in page] == expected


@pytest.mark.study
async def test_a_resumed_server_has_the_earlier_history(plantloop, tmp_path):
    with served(tmp_path, SCENARIO) as server:
        before = await watch(server.endpoint, 4)
        async with standard_client(server.endpoint) as plant:
            assert len(await plant.node(DUTY).read_raw_history()) == 5
    endpoint = plantloop("serve", "--resume", "run", "--endpoint", ANY_PORT).endpoint
    after = await watch(endpoint, 0)
    async with standard_client(endpoint) as plant:
        for name in RECORDED:
            found = essence(await plant.node(name).read_raw_history())
            assert found[::-1] == before[name] + after[name]
