"""The commands that run something: ``run``, ``serve``, ``control`` and ``reset``.

asyncua takes half a second to import, so only the commands that need it do.
"""

import asyncio
import json
from typing import Annotated, Any, NoReturn

import typer

from plantloop.cli import display
from plantloop.cli.options import Out, Overrides, ScenarioArgument, ServerUrl, load, parse_endpoint
from plantloop.errors import InputError, suggest
from plantloop.launch.launcher import Launcher, Watcher
from plantloop.launch.progress import Progress
from plantloop.launch.stopping import EXIT_FAILED, EXIT_STATUS, interrupt, on_stop_signals
from plantloop.logs import open_log
from plantloop.plant_server.engine.journal import Outcome
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.record.folder import RunFolder
from plantloop.simulation.in_process import require_an_end, run_recorded

_ANY_FREE_PORT = Endpoint("127.0.0.1", 0)
_STANDARD_PORT = Endpoint("127.0.0.1", 4840)


def run(
    scenario: ScenarioArgument,
    out: Out = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="No sockets and no waiting; the same numbers.")
    ] = False,
    overrides: Overrides = None,
) -> None:
    """Start the plant server and each controller as processes, and report the result."""
    loaded = load(scenario, overrides)
    if in_process:
        require_an_end(loaded)
        laws, folder = loaded.build_laws(), RunFolder.create(out, loaded)
        with (
            display.progress_bar(loaded.plan) as move,
            open_log(folder.log("in-process"), display.warn) as log,
            on_stop_signals(interrupt),
        ):
            outcome, _ = run_recorded(loaded, laws, folder, log, lambda e: move(Progress.of(e)))
        _conclude(folder, outcome)

    endpoint = loaded.endpoint or _ANY_FREE_PORT
    endpoint.bind_address()
    folder = RunFolder.create(out, loaded)
    if loaded.plan.speed is None and not loaded.controllers:
        display.warn("lockstep without controllers: the plant moves when a client calls Plant.Step")
    with (
        folder.given_back_on_refusal(),
        display.progress_bar(loaded.plan) as move,
        open_log(folder.log("launcher")) as log,
    ):
        launcher = Launcher(loaded, folder, log, Watcher(_announce, move, display.warn))
        outcome = launcher.run(endpoint)
    _conclude(folder, outcome, launcher.derived)


def serve(
    scenario: ScenarioArgument,
    endpoint: Annotated[
        str | None,
        typer.Option(metavar="URL", help=f"Default: the scenario's, or else {_STANDARD_PORT}."),
    ] = None,
    out: Out = None,
    overrides: Overrides = None,
) -> None:
    """Run the plant alone as an OPC UA server. Its clock starts once its controllers attach."""
    where = [] if endpoint is None else [f"server.endpoint={endpoint}"]
    loaded = load(scenario, [*(overrides or []), *where])
    address = loaded.endpoint or _STANDARD_PORT
    address.bind_address()
    from plantloop.launch.serving import Serving

    folder = RunFolder.create(out, loaded)
    with (
        folder.given_back_on_refusal(),
        open_log(folder.log("server"), display.warn, "info") as log,
    ):
        outcome = Serving(loaded, loaded.name, folder, log).run(address, _announce)
    _conclude(folder, outcome)


def control(
    scenario: ScenarioArgument,
    endpoint: ServerUrl,
    name: Annotated[
        str | None, typer.Option(help="Which controller, if the scenario has several.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Run one of the scenario's controllers alone. It waits for the server."""
    controllers, address = load(scenario, overrides).controllers, parse_endpoint(endpoint)
    if not controllers:
        raise InputError(f"{scenario} has no controllers")
    if name is None and len(controllers) > 1:
        raise InputError(
            f"{scenario} has several controllers; add --name {' or '.join(controllers)}"
        )
    name = next(iter(controllers)) if name is None else name
    if name not in controllers:
        raise InputError(f"{scenario} has no controller '{name}'; {suggest(name, controllers)}")
    from plantloop.launch import controlling

    with open_log(None, display.warn, "info") as log:
        status = controlling.control(controllers[name], address, log)
    raise typer.Exit(status)


def reset(endpoint: ServerUrl) -> None:
    """Clear a running plant's trip. It is refused while the cause lasts."""
    from plantloop.controllers.client import reset_trip

    was_tripped = asyncio.run(reset_trip(parse_endpoint(endpoint)))
    display.say("the trip is reset" if was_tripped else "the plant is not tripped")


def _announce(endpoint: Endpoint | str) -> None:
    display.say(f"listening on {endpoint}")


def _conclude(folder: RunFolder, outcome: Outcome, derived: bool = False) -> NoReturn:
    """Finish the run folder unless the server has, print the result, and exit."""
    try:
        summary: dict[str, Any] = (
            json.loads(folder.summary.read_bytes()) if derived else folder.derive()
        )
    except (InputError, OSError) as error:
        display.warn(": ".join(filter(None, outcome)))
        display.warn(f"error: {error}")
        raise typer.Exit(EXIT_STATUS[outcome.status] or EXIT_FAILED) from error
    display.show_result(summary | outcome._asdict(), folder)
    raise typer.Exit(EXIT_STATUS[outcome.status])
