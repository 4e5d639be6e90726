"""The dashboard reads a server that lacks the nodes of alarms, limits, steps and notes."""

import asyncio

import pytest

from plantloop.dashboard import plant_reader
from plantloop.protocol import node_ids
from plantloop.protocol.connection import connect
from plantloop.protocol.endpoint import Endpoint

from support.scenarios import shipped
from support.servers import served


@pytest.mark.study
def test_a_server_without_the_newer_nodes_is_read(tmp_path, monkeypatch):
    async def read(url):
        async with connect(Endpoint.parse(url), as_controller=False, login=None) as plant:
            return await plant_reader.read_snapshot(plant, await plant_reader.browse(plant), ())

    for name in ("ALARMS", "LIMITS", "SEQUENCE_STEPS", "NOTE"):
        monkeypatch.setattr(node_ids, name, f"Plant.Absent{name}")
    for field in plant_reader._NEWER_STATUS:
        monkeypatch.setitem(plant_reader._NEWER_STATUS, field, f"Plant.Absent{field}")
    with served(tmp_path, shipped(clock={"speed": 1}, controllers=[])) as server:
        snapshot = asyncio.run(read(server.endpoint))
    assert snapshot.reading(snapshot.layout.find("actuator", "reboiler_duty")).value > 0
    assert (snapshot.alarms, snapshot.interlocked, snapshot.step) == ((), (), "")
    assert (snapshot.layout.limits, snapshot.layout.takes_notes) == ((), False)
