"""Alarms, interlocks, steps and notes as a standard client sees them."""

import json

import pytest
from asyncua import ua

from plantloop.scenario.document import locate, read_document

from support.clients import standard_client
from support.protection import bath, supply
from support.servers import served

NAME = "pH < 6.5 «low»"


async def test_nodes_and_methods(tmp_path):
    scenario = bath(
        None,
        (),
        {"mode": "lockstep"},
        computed={"twice": {"expression": "2 * mean(coolant_flow, 1)", "unit": "l/min"}},
        safety={"interlocks": [{"when": "coolant_flow < 0.5", "actuators": ["stirrer"]}]},
        alarms=[{"name": NAME, "when": "coolant_flow < 0.25", "priority": "low"}],
        events=supply((1, 0), (2, 1)),
        sequence=[{"name": "one", "duration": 2}, {"name": "two", "duration": 9}],
    )
    alarm = f"Alarms.{NAME}"
    with served(tmp_path, scenario) as server:
        async with standard_client(server.endpoint) as plant:

            async def state():
                names = (
                    f"{alarm}.Active",
                    f"{alarm}.Acknowledged",
                    "Status.Interlocked",
                    "Status.Step",
                )
                return [await plant.read(name) for name in (*names, "Status.StepTime")]

            (folder,) = await plant.node("Alarms").get_children()
            assert (await folder.read_browse_name()).Name == NAME
            assert (await plant.read_all("Measurements.twice"))[0].StatusCode.name == "BadNoData"
            assert await state() == [False, True, [], "one", 0]
            await plant.call("Step")
            assert await plant.read("Measurements.twice") == 1
            assert await state() == [True, False, ["stirrer"], "one", 1]
            await plant.call("Step")
            assert await state() == [False, False, [], "two", 0]
            with pytest.raises(ua.UaStatusCodeError):
                await plant.call("Acknowledge", "pH")
            await plant.call("Acknowledge")
            assert await plant.read(f"{alarm}.Acknowledged")
            limits = [json.loads(each) for each in await plant.read("Status.Limits")]
            assert [(each["kind"], each["value"]) for each in limits] == [
                ("alarm", 0.25),
                ("interlock", 0.5),
            ]

            await plant.call("Note", "added 5 ml\nof acid " + "." * 900)
            with pytest.raises(ua.uaerrors.BadOutOfRange):
                await plant.call("Note", "." * 1001)
            event = json.loads((await plant.read("Status.Events"))[-1])
            assert event["kind"] == "note"
            assert event["message"].endswith("notes: added 5 ml of acid " + "." * 900)


@pytest.mark.study
async def test_a_swap_cannot_take_hardware_into_the_middle_of_a_sequence(tmp_path):
    scenario = read_document(locate("rd-column-rig"))
    scenario["plant"] |= {"source": "model", "twin": False}
    scenario |= {"controllers": [], "sequence": [{"name": "purge", "duration": 1e6}]}
    with served(tmp_path, scenario) as server:
        async with standard_client(server.endpoint) as plant:
            with pytest.raises(ua.uaerrors.BadInvalidState):
                await plant.call("SwapSource", "rig")
            assert "has not been through the sequence" in await plant.read("Status.Refusal")
