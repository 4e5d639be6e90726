import asyncio
from functools import partial

import structlog

from plantloop.controllers.client import ControllerClient
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.scenario.loading import load_scenario

from support.commands import ANY_PORT, write_scenario
from support.scenarios import shipped

SAMPLES = 300


async def test_a_controller_needs_one_request_per_sample(plantloop, tmp_path):
    scenario = shipped(clock={"mode": "lockstep", "duration": 10 * SAMPLES})
    del scenario["controllers"][0]
    path = write_scenario(tmp_path / "case.toml", scenario)
    server = plantloop("serve", path, "--endpoint", ANY_PORT)
    sent = bytearray()

    async def copy(reader, writer, keep):
        while data := await reader.read(65536):
            keep(data)
            writer.write(data)
        writer.close()

    async def relay(port, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(
            copy(from_client, to_server, sent.extend), copy(from_server, to_client, len)
        )
        relayed.set()

    relayed = asyncio.Event()
    port = Endpoint.parse(server.endpoint).port
    async with await asyncio.start_server(partial(relay, port), "127.0.0.1", 0) as proxy:
        controller = load_scenario(path).controllers["reboiler"]
        where = Endpoint("127.0.0.1", proxy.sockets[0].getsockname()[1])
        log = structlog.wrap_logger(structlog.ReturnLogger())
        assert await ControllerClient(controller.plan, controller.build_law, log).run(where)
        await relayed.wait()
    # Each request is one chunk that starts with these bytes. A few open and close the session.
    assert SAMPLES < sent.count(b"MSGF") <= SAMPLES + 12
