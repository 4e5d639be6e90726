"""A run's child.

Its arguments are ``server FOLDER NAME ENDPOINT [TABLE]``, ``controller FOLDER NAME`` or
``rig FOLDER``. TABLE is ``[server]`` as JSON: a resumed run may have another than its folder says.
"""

import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

from plantloop.core.errors import InputError, LinkError
from plantloop.core.logs import LEVELS, lines_to, open_log
from plantloop.plant_server.engine.records import RunOutcome
from plantloop.protocol.endpoint import Endpoint
from plantloop.protocol.security.credentials import Credentials, own_user
from plantloop.protocol.security.users import UserRole
from plantloop.record.folder import RunFolder
from plantloop.runtime.parent_pipe import ParentPipe, signal_on_launcher_death
from plantloop.runtime.progress import RunProgress
from plantloop.runtime.stop_signals import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_INTERRUPTED,
    EXIT_STATUS,
)
from plantloop.scenario.loading import Scenario, load_scenario

START_LIMIT = 120.0
"""Wall seconds for every controller to attach."""


def stop_timeout(scenario: Scenario) -> float:
    """Return the wall seconds for a server to end its run once asked, unless its model hangs."""
    # Making sure of safe values on a line that has gone silent takes a few time-outs.
    return 120.0 if scenario.hardware.is_usable else 10.0


def _server(
    parent_pipe: ParentPipe, folder: RunFolder, name: str, endpoint: str, table: str = ""
) -> int:
    from plantloop.runtime.server_process import ServerProcess

    # A server must finish its record, so it is only woken. Its closed input does the rest.
    signal_on_launcher_death("SIGCONT")
    run_ended = threading.Event()
    with open_log(folder.log("server"), lines_to(sys.stderr)) as log:

        def stop() -> None:
            serving.stop(RunOutcome("interrupted", "the launcher was stopped"))
            if not run_ended.wait(stop_timeout(scenario)):
                os._exit(EXIT_FAILED)

        def hear(message: dict[str, Any]) -> None:
            if "run_passwords" in message:
                serving.admit(message["run_passwords"])
            elif "finish" in message:
                serving.stop(RunOutcome("completed"))
            else:
                serving.note_exit(*message["exited"])

        def report(progress: RunProgress) -> None:
            if folder.was_restored:
                parent_pipe.send(folder=str(folder.path))
            parent_pipe.send(progress=progress)

        try:
            overrides = [("server", json.loads(table))] if table else []
            scenario = load_scenario(folder.scenario, overrides)
            serving = ServerProcess(scenario, name, folder, log)
            parent_pipe.listen(hear, stop)
            outcome = serving.run(
                Endpoint.parse(endpoint),
                on_listening=lambda where: parent_pipe.send(listening=str(where)),
                on_progress=report,
                start_limit=START_LIMIT,
            )
        except InputError as error:
            parent_pipe.send(refused=str(error))
            return EXIT_BAD_INPUT
        run_ended.set()
        parent_pipe.send(outcome=outcome)
        try:
            folder.derive()
        except InputError as error:
            log.error(str(error))
            return EXIT_FAILED
        parent_pipe.send(derived=True)
    return EXIT_STATUS[outcome.status]


def _controller(parent_pipe: ParentPipe, folder: RunFolder, name: str) -> int:
    signal_on_launcher_death("SIGKILL")
    orders: queue.SimpleQueue[dict[str, str]] = queue.SimpleQueue()
    # No clean-up at the end of the input: the law may be what hangs, and safety is the server's.
    parent_pipe.listen(orders.put, lambda: os._exit(EXIT_INTERRUPTED))
    from plantloop.runtime.controller_process import control

    # The file only: the server tells the terminal whatever befalls a controller.
    with open_log(folder.log(f"controller-{name}")) as log:
        try:
            scenario, login = load_scenario(folder.scenario), None
            order = orders.get()
            if security := order.get("security"):
                login = Credentials(
                    Path(security), own_user(UserRole.CONTROLLER), order["password"]
                )
            endpoint = Endpoint.parse(order["endpoint"]).from_here
            return control(scenario.controllers[name], endpoint, log.bind(controller=name), login)
        except (InputError, LinkError) as error:
            log.error(str(error))
            return EXIT_FAILED


def _rig(parent_pipe: ParentPipe, folder: RunFolder) -> int:
    from plantloop.hil.virtual_rig.rig import VirtualRig

    with open_log(folder.log("virtual-rig")) as log:
        try:
            scenario = load_scenario(folder.scenario)
            plan = scenario.plan
            assert scenario.rig is not None
            assert scenario.plant is not None
            rig = VirtualRig(
                scenario.rig,
                scenario.plant,
                plan.signals,
                plan.speed or 1,
                plan.seed,
                sample_time=plan.sample_time,
                notify=lambda notice: log.log(LEVELS[notice.level], notice.message),
            )
            parent_pipe.send(listening=rig.start(None))
        except InputError as error:
            parent_pipe.send(refused=str(error))
            return EXIT_BAD_INPUT
        parent_pipe.listen(lambda message: log.info(rig.command(message["command"])), rig.stop)
        while not rig.wait(60):
            pass
        rig.stop()
        log.info("stopped", **rig.status())
    return EXIT_FAILED if rig.failure else 0


def main(role: str, folder: str, *arguments: str) -> int:
    """Run one child, and return its exit status."""
    parent_pipe, run_folder = ParentPipe(), RunFolder(Path(folder))
    try:
        if role == "server":
            return _server(parent_pipe, run_folder, *arguments)
        if role == "rig":
            return _rig(parent_pipe, run_folder)
        return _controller(parent_pipe, run_folder, *arguments)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    finally:
        parent_pipe.close()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
