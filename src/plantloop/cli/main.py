"""The ``plantloop`` command: its subcommands, and its errors as exit statuses."""

import importlib.util
import io
import logging
import sys
from typing import Annotated

import typer

from plantloop import __version__
from plantloop.cli import (
    display,
    identifying,
    inspecting,
    operating,
    reproducing,
    rig_emulating,
    rig_probing,
    running,
)
from plantloop.errors import InputError, PlantloopError
from plantloop.launch.stopping import EXIT_BAD_INPUT, EXIT_FAILED

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(running.run)
app.command()(running.serve)
app.command()(running.control)
app.command("list")(inspecting.list_shipped)
app.command()(inspecting.check)
app.command()(inspecting.report)
app.command()(operating.swap)
app.command()(operating.stop)
app.command()(operating.reset)
app.command()(identifying.identify)
app.command()(reproducing.reproduce)
rig = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Check or emulate a lab rig.")
rig.command()(rig_probing.probe)
rig.command()(rig_emulating.emulate)
app.add_typer(rig, name="rig")
for module, command in (
    ("starting", "new"),
    ("replaying", "replay"),
    ("dashboarding", "dashboard"),
    ("soaking", "soak"),
    ("sweeping", "sweep"),
    ("securing", "security"),
):
    if importlib.util.find_spec(f"plantloop.cli.{module}"):
        found = getattr(importlib.import_module(f"plantloop.cli.{module}"), command)
        if isinstance(found, typer.Typer):
            app.add_typer(found, name=command)
        else:
            app.command()(found)


def _show_version(asked: bool) -> None:
    if asked:
        display.say(f"plantloop {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Soft-real-time plant/controller co-simulation over OPC UA.

    Try: plantloop run rd-column-pi

    Exit status: 0 done, 1 the run failed or tripped, 2 bad input, 130 interrupted.
    """


def main() -> None:
    """Run the command line. typer itself exits with 2 on wrong usage, and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy Windows code page has no ğ
    logging.getLogger("asyncua").addHandler(logging.NullHandler())
    try:
        app(prog_name="plantloop")
    except PlantloopError as error:
        display.warn(f"error: {error}")
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILED)
