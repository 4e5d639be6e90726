"""Alarms and trips reach a standard client as events."""

import asyncio

import pytest
from asyncua import ua

from support.clients import standard_client
from support.commands import TIMEOUT, wait_for_event
from support.modbus_server import PymodbusServer
from support.servers import served

Ids = ua.ObjectIds
ALARMS = [
    {"name": "Duty high", "when": "reboiler_duty > 400", "priority": "high"},
    {"name": "Warm", "when": "reboiler_temperature > 0", "priority": "low"},
]


class AlarmView:
    def __init__(self, plant):
        self.client = plant.client
        self.events = asyncio.Queue()
        self.event_notification = self.events.put_nowait

    async def subscribe(self, node=Ids.Server, kind=Ids.AlarmConditionType):
        self.subscription = await self.client.create_subscription(5, self)
        await self.subscription.subscribe_events(node, kind)
        return self

    async def next(self):
        return await asyncio.wait_for(self.events.get(), TIMEOUT)

    async def call(self, node, method, *arguments):
        request = ua.CallMethodRequest(node, ua.NodeId(method), list(arguments))
        return (await self.client.uaclient.call([request]))[0].StatusCode.name

    async def refresh(self):
        """Return the retained conditions."""
        number = ua.Variant(self.subscription.subscription_id, ua.VariantType.UInt32)
        method = Ids.ConditionType_ConditionRefresh
        assert await self.call(ua.NodeId(Ids.ConditionType), method, number) == "Good"
        assert (await self.next()).EventType == ua.NodeId(Ids.RefreshStartEventType)
        retained = []
        while (event := await self.next()).EventType != ua.NodeId(Ids.RefreshEndEventType):
            retained.append(event)
        return retained

    async def acknowledge(self, event, comment="", event_id=None):
        arguments = ua.Variant(event_id or event.EventId), ua.Variant(ua.LocalizedText(comment))
        method = Ids.AcknowledgeableConditionType_Acknowledge
        return await self.call(event.NodeId, method, *arguments)


def state(event):
    flags = (getattr(event, name) for name in ("ActiveState/Id", "AckedState/Id", "Retain"))
    return event.ConditionName, *flags


async def test_conditions_are_reported_refreshed_and_acknowledged(tmp_path):
    scenario = {"plant": {"model": "rd_column"}, "clock": {"mode": "lockstep"}, "alarms": ALARMS}
    with served(tmp_path, scenario) as server:
        async with standard_client(server.endpoint) as plant:
            (notifier,) = await plant.client.nodes.server.get_referenced_nodes(Ids.HasNotifier)
            assert notifier == plant.node()
            view = await AlarmView(plant).subscribe(notifier)
            plain = await AlarmView(plant).subscribe(kind=Ids.BaseEventType)
            (warm,) = await view.refresh()
            assert (*state(warm), warm.Severity) == ("Warm", True, False, True, 400)

            await plant.write(("Actuators.reboiler_duty", 450.0))
            await plant.call("Step")
            raised = await view.next()
            assert state(raised) == ("Duty high", True, False, True)
            assert raised.SourceNode == plant.node("Alarms.Duty high").nodeid
            told = await plain.next()
            assert told.EventId == raised.EventId
            assert (told.Severity, told.SourceName) == (800, "Duty high")
            assert told.Message.Text == await plant.read("Alarms.Duty high.Message")

            await plant.call("Stop")
            trip = await view.next()
            assert (*state(trip), trip.Severity) == ("Trip", True, False, True, 900)
            await plant.call("Step")
            assert state(await view.next()) == ("Duty high", False, False, True)

            assert await view.acknowledge(raised, event_id=warm.EventId) == "BadEventIdUnknown"
            assert await view.acknowledge(raised, "x" * 1001) == "BadOutOfRange"
            assert await view.acknowledge(raised, "valve closed") == "Good"
            done = await view.next()
            assert state(done) == ("Duty high", False, True, False)
            assert done.Comment.Text == "valve closed"
            assert await plant.read("Alarms.Duty high.Acknowledged")
            assert wait_for_event(tmp_path / "run", "note")["event"].endswith("valve closed")
            assert await view.acknowledge(raised) == "BadConditionBranchAlreadyAcked"
            method = Ids.AcknowledgeableConditionType_Acknowledge
            wrong = ua.Variant("no id"), ua.Variant()
            assert await view.call(trip.NodeId, method, *wrong) == "BadInvalidArgument"

            assert await view.acknowledge(trip) == "Good"
            assert state(await view.next()) == ("Trip", True, True, True)
            assert await plant.read("Status.State") == "tripped"
            await plant.call("Acknowledge", "Warm")
            assert state(await view.next()) == ("Warm", True, True, True)
            await plant.call("Reset")
            assert state(await view.next()) == ("Trip", False, True, False)
            assert [each.ConditionName for each in await view.refresh()] == ["Warm"]


@pytest.mark.study
async def test_an_unconfirmed_output_is_a_condition(tmp_path):
    with PymodbusServer([300]) as device:
        channels = {"reboiler_duty": {"register": 0, "signal": [0, 4095]}}
        modules = [{"profile": "modbus", "address": 2, "channels": channels}]
        scenario = {
            "plant": {"model": "rd_column", "source": "rig"},
            "clock": {"sample_time": 0.5},
            "rig": {"port": device.url, "timeout": 1, "modules": modules},
        }
        with served(tmp_path, scenario) as server:
            async with standard_client(server.endpoint) as plant:
                view = await AlarmView(plant).subscribe()
                device.reads_back = lambda _: 4095
                assert {state(await view.next()) for _ in range(2)} == {
                    (name, True, False, True) for name in ("Trip", "UnconfirmedOutputs")
                }
                device.reads_back = None
                assert state(await view.next()) == ("UnconfirmedOutputs", False, True, False)
