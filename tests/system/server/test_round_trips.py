"""The number of OPC UA requests in a sample."""

import asyncio

from support.commands import ANY_PORT, write_scenario
from support.relay import relay_to
from support.scenarios import shipped

SAMPLES = 300


async def test_a_controller_needs_one_request_per_sample(plantloop, tmp_path):
    scenario = shipped(clock={"mode": "lockstep", "duration": 10 * SAMPLES})
    del scenario["controllers"][0]
    path = write_scenario(tmp_path / "case.toml", scenario)
    async with relay_to(plantloop("serve", path, "--endpoint", ANY_PORT).endpoint) as relay:
        await asyncio.to_thread(plantloop("control", path, "--endpoint", relay.endpoint).succeed)
    # Each request is one chunk that starts with these bytes. A few open and close the session.
    assert SAMPLES < relay.sent.count(b"MSGF") <= SAMPLES + 12
