"""The command ``new``."""

from pathlib import Path
from typing import Annotated

import typer

from plantloop.cli import display
from plantloop.cli.starter import FILES, write_starter
from plantloop.core.files import expand_home


def new(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="A new or empty folder. Default: this one.")
    ] = Path(),
) -> None:
    """Write a working scenario, plant and law to start from."""
    folder = expand_home(folder)
    write_starter(folder)
    display.show_table(["Written", ""], [[str(folder / name), FILES[name]] for name in FILES])
    scenario = str(folder / "scenario.toml")
    quote = '"' if " " in scenario else ""
    display.say(f"\nRun it with: plantloop run {quote}{scenario}{quote}")
