"""The baseline of every benchmark: one bare asyncua Read between two processes on loopback."""

import asyncio
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from asyncua import Client, Server

_NODE = "ns=1;s=Value"


async def _serve() -> None:
    server = Server()
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    await server.nodes.objects.add_variable(_NODE, "1:Value", 1.0)
    async with server:
        print(server.bserver.port, flush=True)
        await asyncio.to_thread(sys.stdin.read)


async def _read(port: int, count: int) -> list[float]:
    client = Client(f"opc.tcp://127.0.0.1:{port}")
    client.session_timeout = 60_000
    async with client:
        node = client.get_node(_NODE)
        seconds = []
        for _ in range(count):
            start = time.perf_counter()
            await node.read_value()
            seconds.append(time.perf_counter() - start)
    return seconds[count // 10 :]


@contextmanager
def bare_server() -> Iterator[Callable[[int], list[float]]]:
    """Yield a function that does so many Reads, and returns the seconds of each after a warm-up."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, __file__], text=True, **pipes) as server:
        port = int(server.stdout.readline())
        yield lambda count: asyncio.run(_read(port, count))


def bare_read_seconds() -> float:
    """Return the median time of a Read."""
    with bare_server() as read:
        return statistics.median(read(3000))


def verdict(
    what: str, figure: float, *, maximum: float | None = None, minimum: float | None = None
) -> bool:
    """Print a figure beside its target, and return whether it meets it."""
    met = (maximum is None or figure <= maximum) and (minimum is None or figure >= minimum)
    target = f"at most {maximum:g}" if minimum is None else f"at least {minimum:g}"
    print(f"{what}: {figure:.4g} ({target}) {'ok' if met else 'MISSED'}")
    return met


if __name__ == "__main__":
    asyncio.run(_serve())
