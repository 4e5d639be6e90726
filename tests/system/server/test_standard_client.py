"""Any standard client can drive the plant, and none can harm it."""

import asyncio
import json
import math
import shutil
import subprocess

import pytest
from asyncua import Client, ua

from support.clients import standard_client
from support.commands import ANY_PORT, TIMEOUT, CommandProcess, require, write_scenario
from support.paths import NODE

DUTY, FEED = "Actuators.reboiler_duty", "Actuators.feed_flow"
REBOILER = "Measurements.reboiler_temperature"


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    scenario = {
        "plant": {"model": "rd_column", "noise": False},
        "clock": {"mode": "lockstep"},
        "setpoints": {"reboiler_temperature": 77.7},
    }
    path = write_scenario(folder / "open.toml", scenario)
    server = CommandProcess("serve", path, "--endpoint", ANY_PORT, cwd=folder)
    try:
        yield server.endpoint
    finally:
        server.close()


@pytest.fixture
async def plant(endpoint):
    async with standard_client(endpoint) as client:
        yield client


async def test_write_step_and_subscribe(plant):
    class Handler:
        def datachange_notification(self, node, value, data):
            notified.put_nowait(value)

    notified = asyncio.Queue()
    subscription = await plant.client.create_subscription(10, Handler())
    await subscription.subscribe_data_change(plant.node(REBOILER))
    before, sample = await notified.get(), await plant.read("Clock.Sample")

    assert await plant.write((DUTY, 500.0)) == ["Good"]
    assert await plant.call("Step") == sample + 1
    after = await plant.read(REBOILER)
    assert after > before
    assert await notified.get() == after
    assert await plant.read("Clock.Time") == 10 * (sample + 1)
    assert await plant.read("Status.State") == "running"
    await subscription.delete()


async def test_browsing_finds_analog_items_with_unit_and_range(plant):
    space = plant.namespace
    path = [f"{space}:Plant", f"{space}:Actuators", f"{space}:reboiler_duty"]
    node = await plant.client.nodes.objects.get_child(path)
    assert node == plant.node(DUTY)
    assert await node.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert await (await node.get_child("0:EURange")).read_value() == ua.Range(0, 500)
    assert (await (await node.get_child("0:EngineeringUnits")).read_value()).UnitId == 5723220
    assert await node.read_data_type_as_variant_type() == ua.VariantType.Double


async def test_one_read_never_mixes_two_samples(endpoint, plant):
    names = ("Clock.Sample", REBOILER, "Measurements.top_temperature", "Clock.Time")
    seen = set()
    async with standard_client(endpoint) as stepper:
        for _ in range(30):
            _, values = await asyncio.gather(stepper.call("Step"), plant.read_all(*names))
            assert values[-1].Value.Value == 10 * values[0].Value.Value
            seen.add((values[0].Value.Value, *{value.SourceTimestamp for value in values}))
    assert {len(each) for each in seen} == {2}
    assert len({stamp for _, stamp in seen}) == len(seen) > 10


@pytest.mark.parametrize("kind", ["Float", "Double", "SByte", "UInt16", "Int32", "UInt64"])
async def test_any_numeric_scalar_is_taken(plant, kind):
    await plant.write((FEED, 0.5))
    assert await plant.write((FEED, ua.Variant(3, ua.VariantType[kind]))) == ["Good"]
    assert await plant.read(FEED) == 3.0


async def test_a_bad_item_is_refused_alone_and_the_value_stays(plant):
    refusals = [
        ((DUTY, 500.01), "BadOutOfRange"),
        ((DUTY, math.nan), "BadOutOfRange"),
        ((DUTY, -math.inf), "BadOutOfRange"),
        ((DUTY, "300"), "BadTypeMismatch"),
        ((DUTY, True), "BadTypeMismatch"),
        ((DUTY, [300.0]), "BadTypeMismatch"),
        ((DUTY, ua.Variant()), "BadTypeMismatch"),
        ((REBOILER, 20.0), "BadNotWritable"),
        (("Status.State", "safe"), "BadNotWritable"),
        (("Actuators.absent", 1.0), "BadNodeIdUnknown"),
    ]
    items, codes = zip(*refusals, strict=True)
    others = [("Setpoints.reboiler_temperature", 70.0), ("Disturbances.feed_temperature", 30.0)]
    assert await plant.write((DUTY, 123.0), *items, *others) == ["Good", *codes, "Good", "Good"]
    assert [await plant.read(name) for name in (DUTY, *dict(others))] == [123, 70, 30]


async def test_nobody_adds_or_deletes_nodes(plant):
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await plant.node().add_variable(plant.namespace, "mine", 1.0)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await plant.node(DUTY).delete()
    assert await plant.write((DUTY, 1.0)) == ["Good"]


async def test_there_is_no_password_free_admin(endpoint):
    client = Client(endpoint, timeout=30)
    client.set_user("admin")
    with pytest.raises(ua.UaStatusCodeError):
        async with client:
            await client.nodes.objects.add_variable(1, "mine", 1.0)


async def test_step_takes_no_arguments(plant):
    sample = await plant.read("Clock.Sample")
    with pytest.raises(ua.uaerrors.BadTooManyArguments):
        await plant.call("Step", 5)
    assert await plant.read("Clock.Sample") == sample


def test_a_client_from_another_stack(endpoint, tmp_path):
    installed = shutil.which("node") and (NODE / "node_modules").is_dir()
    require(installed, "Node.js, and `make node-peers`")
    command = ["node", NODE / "client.js", endpoint, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert seen["writes"] == ["Good", "BadOutOfRange"]
    assert seen["duty"] == 412.5
    assert seen["stepped"] == seen["notified"] == seen["first"] + 1
    assert seen["unit"] == "W"
