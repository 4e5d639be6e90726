"""The command ``replay``."""

import csv
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from plantloop.cli import display
from plantloop.core.errors import InputError
from plantloop.core.files import expand_home
from plantloop.experiments.replay.recorded_run import RecordedRun
from plantloop.experiments.replay.replayer import ReplayComparison, ReplayedMove
from plantloop.runtime.stop_signals import EXIT_FAILED
from plantloop.scenario.document import parse_override


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    scenario: Annotated[
        str | None,
        typer.Option(
            "--scenario", metavar="SCENARIO", help="Take this one's controllers, not the run's."
        ),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a law, as in controllers.reboiler.gain=30. Repeatable.",
        ),
    ] = None,
    name: Annotated[str | None, typer.Option(help="Replay this controller alone.")] = None,
    tolerance: Annotated[
        float, typer.Option(help="The difference that does not count, in each tag's unit.")
    ] = 0.0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new CSV file for every move.")
    ] = None,
) -> None:
    """Feed a recorded run to its laws, or to others, and report where their moves differ.

    No plant is started, and no hardware is opened. The exit status is 1 if a move differs, or if
    there is none to compare.
    """
    if not 0 <= tolerance < math.inf:
        raise InputError(f"--tolerance must be finite and not negative, not {tolerance}")
    run = RecordedRun(expand_home(folder), scenario, map(parse_override, overrides or []))
    controllers = run.select(name)
    with _moves_to(out) as on_move:
        comparisons = [run.replay(controller, tolerance, on_move) for controller in controllers]
    _show(comparisons)
    compared = any(counts.compared for each in comparisons for counts in each.counts.values())
    if not compared or any(each.differs for each in comparisons):
        raise typer.Exit(EXIT_FAILED)


@contextmanager
def _moves_to(path: Path | None) -> Iterator[Callable[[ReplayedMove], None]]:
    if path is None:
        yield lambda _: None
        return
    try:
        with expand_home(path).open("x", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(ReplayedMove._fields)
            yield lambda move: writer.writerow("" if cell != cell else cell for cell in move)
    except InputError:
        expand_home(path).unlink(missing_ok=True)  # so that the command can be given again
        raise
    except FileExistsError as error:
        raise InputError(f"{path} exists, and is never overwritten; name a new file") from error
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _show(comparisons: Sequence[ReplayComparison]) -> None:
    by_tag = [(c.controller, tag, each) for c in comparisons for tag, each in c.counts.items()]
    rows = [
        [name, tag, str(each.compared), str(each.differing), f"{each.largest:.3g} {each.unit}"]
        for name, tag, each in by_tag
    ]
    headings = ["Controller", "Writes", "Compared", "Different", "Largest difference"]
    display.show_table(headings, rows, numbers=3)
    for comparison in comparisons:
        firsts = [_first(counts.first) for counts in comparison.counts.values() if counts.first]
        for line in (*firsts, *comparison.failures, *comparison.remarks):
            display.say(f"'{comparison.controller}' {line}")
    compared = sum(counts.compared for _, _, counts in by_tag)
    differing = sum(counts.differing for _, _, counts in by_tag)
    if any(each.failures for each in comparisons):
        display.say(f"a law fails; until then, {differing} of {compared} moves differ", "bold red")
    elif differing:
        display.say(f"{differing} of {compared} moves differ", "bold red")
    elif compared:
        display.say(f"all {compared} moves are the same", "bold")
    else:
        display.say("there is no move to compare", "bold red")


def _first(move: ReplayedMove) -> str:
    where = "in its profile for" if move.sample is None else f"at sample {move.sample} of"
    recorded, replayed = (f"{value:.10g}".replace("nan", "no number") for value in move[-2:])
    return (
        f"first differs {where} batch {move.batch} ({move.time:g} s): "
        f"{move.tag} was {recorded}, and would be {replayed}"
    )
