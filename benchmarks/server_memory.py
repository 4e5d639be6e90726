"""A server's memory after many samples and reconnections, against that after a tenth as many."""

import argparse
import asyncio
import logging
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import tomli_w
from asyncua import Client, ua

from plantloop.configs import shipped_scenarios
from plantloop.protocol.security.client import secure
from plantloop.protocol.security.credentials import Credentials
from plantloop.scenario.document import read_document

from baseline import verdict

PLANTLOOP = [sys.executable, "-P", "-m", "plantloop"]
PASSWORD = secrets.token_urlsafe()


class SilentHandler:
    """A subscription's handler."""

    def datachange_notification(self, *_: object) -> None:
        pass


async def connect(url: str, login: Credentials) -> Client:
    """Log in over a secured channel."""
    client = Client(url, timeout=60, watchdog_intervall=60)
    await secure(client, login)
    await client.connect()
    return client


async def visit(url: str, login: Credentials, is_polite: bool) -> None:
    """Subscribe and read history as an HMI does, then disconnect or drop the link."""
    client = await connect(url, login)
    space = await client.get_namespace_index("urn:plantloop")
    names = ("Measurements.reboiler_temperature", "Actuators.reboiler_duty", "Status.Events")
    nodes = [client.get_node(f"ns={space};s=Plant.{name}") for name in names]
    subscription = await client.create_subscription(10, SilentHandler())
    await subscription.subscribe_data_change(nodes)
    await nodes[0].read_raw_history(numvalues=100)
    if not is_polite:
        client.disconnect_socket()
    with suppress(OSError, ua.UaError):
        await client.disconnect()


async def measure(
    url: str, login: Credentials, server: psutil.Process, samples: int, visits: int
) -> list[float]:
    """Spread the visits over the samples, and return the megabytes after each tenth of both."""
    watcher = await connect(url, login)
    megabytes = []
    space = await watcher.get_namespace_index("urn:plantloop")
    sample = watcher.get_node(f"ns={space};s=Plant.Clock.Sample")
    for done in range(1, visits + 1):
        await visit(url, login, is_polite=done % 2 == 0)
        while (taken := await sample.read_value()) < samples * done / visits:
            await asyncio.sleep(0.05)
        if done * 10 // visits > len(megabytes):
            megabytes.append(server.memory_info().rss / 1e6)
            print(
                f"{taken:>9,} samples, {done:>5,} reconnections: {megabytes[-1]:.1f} MB", flush=True
            )
    await watcher.disconnect()
    return megabytes


def main() -> bool:
    """Run the column in lockstep with its reboiler loop, secured and recorded."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500_000)
    parser.add_argument("--reconnections", type=int, default=1000, help="at least 10")
    size = parser.parse_args()
    logging.getLogger("asyncua").addHandler(logging.NullHandler())
    scenario = read_document(shipped_scenarios()["rd-column-pi"])
    scenario["clock"] = {"mode": "lockstep"}
    scenario["server"] = {"endpoint": "opc.tcp://127.0.0.1:0", "security": "plant"}
    del scenario["controllers"][0]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:

        def start(command: str) -> subprocess.Popen[str]:
            process = subprocess.Popen(
                [*PLANTLOOP, *command.split()],
                cwd=folder,
                env=os.environ | {"PLANTLOOP_PASSWORD": PASSWORD},
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)  # the report on so many samples is not wanted
            return process

        Path(folder, "loop.toml").write_text(tomli_w.dumps(scenario))
        for step in ("new plant", "new client --pair plant", "user plant loop --role controller"):
            assert start(f"security {step}").wait() == 0
        server = start("serve loop.toml --out run")
        url = server.stdout.readline().split()[-1]
        start(f"control loop.toml --endpoint {url} --security client --user loop")
        login = Credentials(Path(folder, "client"), "loop", PASSWORD)
        process = psutil.Process(server.pid)
        megabytes = asyncio.run(measure(url, login, process, size.samples, size.reconnections))
    return verdict("growth after the first tenth, in MB", megabytes[-1] - megabytes[0], maximum=10)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
