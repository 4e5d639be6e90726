"""do-mpc's ``opcua`` module with three measurements and two actuators, and no mathematics."""

import contextlib
import io
import socket
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # of the optional parts that are not installed
    from do_mpc import opcua

_OUTPUTS = {"plant": 3, "controller": 2}
_FIRST_NAMESPACE = 2


class Idle:
    """Takes the place of do-mpc's simulator or controller, and notes when it is stepped."""

    def __init__(self, outputs: int, period: float) -> None:
        self.settings = SimpleNamespace(t_step=period)
        self.times: list[float] = []
        self._outputs = np.zeros(outputs)

    def make_step(self, _: np.ndarray) -> np.ndarray:
        self.times.append(time.perf_counter())
        return self._outputs


def _sides(port: int, period: float) -> list[opcua.RTBase]:
    sides = []
    for name, count in _OUTPUTS.items():
        entries = [opcua.NamespaceEntry(name, str(index)) for index in range(count)]
        options = opcua.ClientOpts(name, f"opc.tcp://127.0.0.1:{port}", port)
        sides.append(opcua.RTBase(Idle(count, period), options, opcua.Namespace(name, entries)))
    return sides


def _serve(port: int) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        server = opcua.RTServer(opcua.ServerOpts("peer", f"opc.tcp://127.0.0.1:{port}", port))
        for side in (sides := _sides(port, 1)):
            server.namespace_from_client(side)
        server.start()
    print("ready", flush=True)
    sys.stdin.read()
    server.opcua_server.stop()
    for side in sides:
        side.client.opcua_client.tloop.stop()


@contextlib.contextmanager
def do_mpc_loop(period: float = 1) -> Iterator[list[opcua.RTBase]]:
    """Yield the plant's and the controller's side, wired through a server in another process."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with (
        subprocess.Popen([sys.executable, __file__, str(port)], **pipes) as server,
        contextlib.ExitStack() as stack,
    ):
        server.stdout.readline()
        with contextlib.redirect_stdout(io.StringIO()):
            sides = _sides(port, period)
            for index, side in enumerate(sides):
                for entry in side.namespace.entry_list:
                    entry.variable = entry.objectnode + entry.variable  # as the server names it
                side.client.add_namespace_url(_FIRST_NAMESPACE + index)
                side.client.opcua_client.aio_obj.session_timeout = 600_000
                side.connect()
                stack.callback(side.client.opcua_client.disconnect)
        tags = [side.namespace[name] for side, name in zip(sides, _OUTPUTS, strict=True)]
        for side, own, others in zip(sides, tags, reversed(tags), strict=True):
            side.set_write_tags(own)
            side.set_read_tags(others)
        yield sides


def sample_seconds(sides: list[opcua.RTBase], samples: int) -> float:
    """Return the mean time of stepping the plant and then the controller."""
    start = time.perf_counter()
    for _ in range(samples):
        for side in sides:
            side.make_step()
    return (time.perf_counter() - start) / samples


def clock_loss(period: float, seconds: float) -> float:
    """Return the share of time that the plant's side loses on do-mpc's own timer."""
    with do_mpc_loop(period) as (plant, _):
        plant.async_step_start()
        time.sleep(seconds)
        # A timer that has fired has started the next, and may still be in its step.
        while timers := [
            each for each in threading.enumerate() if isinstance(each, threading.Timer)
        ]:
            plant.thread.cancel()
            timers[0].join(period)
    return float(np.diff(plant.do_mpc_object.times).mean() / period - 1)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
