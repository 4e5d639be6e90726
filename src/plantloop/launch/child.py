"""What the launcher starts: ``server FOLDER NAME ENDPOINT`` or ``controller FOLDER NAME``."""

import os
import queue
import sys
import threading
from pathlib import Path

from plantloop.errors import InputError, LinkError
from plantloop.launch.lifeline import Lifeline, signal_on_launcher_death
from plantloop.launch.stopping import EXIT_BAD_INPUT, EXIT_FAILED, EXIT_INTERRUPTED, EXIT_STATUS
from plantloop.logs import lines_to, open_log
from plantloop.plant_server.engine.journal import Outcome
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.record.folder import RunFolder
from plantloop.scenario.loading import load_scenario

START_LIMIT = 120.0
"""Wall seconds for every controller to attach."""
STOP_LIMIT = 10.0
"""Wall seconds for a server to end its run once asked; only a hung model takes longer."""


def _server(lifeline: Lifeline, folder: RunFolder, name: str, endpoint: str) -> int:
    from plantloop.launch.serving import Serving

    # A server must finish its record, so it is only woken. Its closed input does the rest.
    signal_on_launcher_death("SIGCONT")
    run_ended = threading.Event()
    with open_log(folder.log("server"), lines_to(sys.stderr)) as log:

        def stop() -> None:
            serving.stop(Outcome("interrupted", "the launcher was stopped"))
            if not run_ended.wait(STOP_LIMIT):
                os._exit(EXIT_FAILED)

        try:
            serving = Serving(load_scenario(folder.scenario), name, folder, log)
            lifeline.listen(lambda message: serving.controller_exited(*message["exited"]), stop)
            outcome = serving.run(
                Endpoint.parse(endpoint),
                on_listening=lambda where: lifeline.send(listening=str(where)),
                on_progress=lambda progress: lifeline.send(progress=progress),
                start_limit=START_LIMIT,
            )
        except InputError as error:
            lifeline.send(refused=str(error))
            return EXIT_BAD_INPUT
        run_ended.set()
        lifeline.send(outcome=outcome)
        try:
            folder.derive()
        except InputError as error:
            log.error(str(error))
            return EXIT_FAILED
        lifeline.send(derived=True)
    return EXIT_STATUS[outcome.status]


def _controller(lifeline: Lifeline, folder: RunFolder, name: str) -> int:
    signal_on_launcher_death("SIGKILL")
    endpoints: queue.SimpleQueue[str] = queue.SimpleQueue()
    # No clean-up at the end of the input: the law may be what hangs, and safety is the server's.
    lifeline.listen(
        lambda message: endpoints.put(message["endpoint"]), lambda: os._exit(EXIT_INTERRUPTED)
    )
    from plantloop.launch.controlling import control

    # The file only: the server tells the terminal whatever befalls a controller.
    with open_log(folder.log(f"controller-{name}")) as log:
        try:
            controller = load_scenario(folder.scenario).controllers[name]
            return control(controller, Endpoint.parse(endpoints.get()), log.bind(controller=name))
        except (InputError, LinkError) as error:
            log.error(str(error))
            return EXIT_FAILED


def main(role: str, folder: str, *arguments: str) -> int:
    """Run one child, and return its exit status."""
    lifeline, run_folder = Lifeline(), RunFolder(Path(folder))
    try:
        if role == "server":
            return _server(lifeline, run_folder, *arguments)
        return _controller(lifeline, run_folder, *arguments)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    finally:
        lifeline.close()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
