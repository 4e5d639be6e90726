"""The alarm tools of a client from another stack."""

import json
import shutil
import subprocess

import pytest

from support.clients import standard_client
from support.commands import TIMEOUT, require
from support.paths import NODE
from support.servers import served


@pytest.mark.study
async def test_it_finds_standing_conditions_and_acknowledges_them(tmp_path):
    require(shutil.which("node") and (NODE / "node_modules").is_dir(), "`make node-peers`")
    alarm = {"name": "Hot 1.2", "when": "reboiler_temperature > 0", "priority": "high"}
    scenario = {"plant": {"model": "rd_column"}, "clock": {"mode": "lockstep"}, "alarms": [alarm]}
    with served(tmp_path, scenario) as server:
        async with standard_client(server.endpoint) as plant:
            await plant.call("Stop")
            command = ["node", NODE / "alarms.js", server.endpoint, tmp_path / "keys", "2"]
            done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
            assert done.returncode == 0, done.stdout + done.stderr
            assert await plant.read("Alarms.Hot 1.2.Acknowledged")
    seen = json.loads(done.stdout.splitlines()[-1])
    for moment, acknowledged in (("before", False), ("after", True)):
        state = {"active": True, "acknowledged": acknowledged}
        assert sorted(seen[moment], key=lambda each: each["name"]) == [
            {"name": "Hot 1.2", "severity": 800} | state,
            {"name": "Trip", "severity": 900} | state,
        ]
