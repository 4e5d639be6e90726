"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from plantloop.errors import InputError
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.scenario.document import parse_override
from plantloop.scenario.loading import Scenario, load_scenario

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from 'plantloop list'.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a scenario key, as in clock.speed=10. Repeatable.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A new or empty run folder. Default: a new one under runs/."),
]
ServerUrl = Annotated[
    str, typer.Option(metavar="URL", help="The plant server, as in opc.tcp://127.0.0.1:4840.")
]


def load(scenario: str, overrides: list[str] | None) -> Scenario:
    """Load a scenario with its ``--set`` options, and have every law check its settings."""
    loaded = load_scenario(scenario, [parse_override(text) for text in overrides or []])
    loaded.build_laws()
    return loaded


def parse_endpoint(url: str) -> Endpoint:
    """Read the ``--endpoint`` of a server to connect to."""
    try:
        endpoint = Endpoint.parse(url)
    except ValueError as error:
        raise InputError(f"--endpoint {error}") from error
    if endpoint.port == 0:
        raise InputError("--endpoint needs the port that the server printed, not port 0")
    return endpoint
