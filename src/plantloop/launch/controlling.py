"""The controller process, from start to exit status."""

import asyncio

from plantloop.controllers.client import run_controller
from plantloop.launch.stopping import EXIT_FAILED, interrupt, on_stop_signals
from plantloop.logs import Log, forward_asyncua
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.scenario.wiring import Controller


def control(controller: Controller, endpoint: Endpoint, log: Log) -> int:
    """Run a controller until the plant's run ends, and return the exit status.

    Raises:
        InputError: The server has no free seat for it.
        LinkError: The server went away.
        KeyboardInterrupt: On any stop signal, which also breaks into a law that hangs.
    """
    forward_asyncua(log)
    with on_stop_signals(interrupt):
        lasted = asyncio.run(run_controller(endpoint, controller.plan, controller.build_law, log))
    return 0 if lasted else EXIT_FAILED
