"""Marks on the report's trends: trips, batches, the sequence's steps and interlock periods."""

import unicodedata
from itertools import accumulate

from matplotlib.axes import Axes

from plantloop.plant_server.engine.records import RecordColumn
from plantloop.record.digest import RunDigest
from plantloop.record.report.batches import batch_durations, batch_starts
from plantloop.record.report.figures import RED

_MAX_EVENTS = 20
_MAX_BATCHES = 50
_MAX_STEPS = 200
_MARKED_EVENTS = {"trip": "trip", "lost": "controller lost", "plant_failed": "plant failed"}
_LETTERS_ACROSS = 120  # of the steps' font, in the width of a panel
_STEP_COLOURS = ("#e3e8ee", "#f1f3f6")


class TrendMarks:
    """The marks of one run, on an axis of batches in a row with ``scale`` seconds to its unit.

    Attributes:
        steps: The start, length, number and name of each step; none if there are too many.
    """

    def __init__(self, digest: RunDigest, scale: float) -> None:
        run = digest.decimated
        starts = batch_starts(batch_durations(run))
        steps = digest.summary["steps"]

        def place(batch: int, time: float) -> float:
            return (starts[batch] + time) / scale

        self.steps = [
            (
                place(step["batch"], step["time"]),
                step["seconds"] / scale,
                str(step["number"]),
                step["name"],
            )
            for step in (steps if len(steps) <= _MAX_STEPS else ())
            if step["batch"] in starts
        ]
        self._events = [
            (place(event.batch, event.time), _MARKED_EVENTS[event.kind])
            for event in run.events
            if event.kind in _MARKED_EVENTS and event.batch in starts
        ][:_MAX_EVENTS]
        self._batches = [place(batch, 0) for batch in starts if len(starts) <= _MAX_BATCHES][1:]
        self._interlocks = {
            tag: [
                (place(**period["start"]), period["seconds"] / scale)
                for period in each["periods"]
                if period["start"]["batch"] in starts
            ]
            for tag, each in digest.summary["interlocks"].items()
        }
        self._partly_shaded = {
            tag
            for tag, each in digest.summary["interlocks"].items()
            if each["count"] > len(each["periods"])
        }

    def shade_interlocks(self, axes: Axes, column: RecordColumn) -> None:
        """Shade the periods for which an interlock held this column's actuator."""
        if column.kind == "actuator" and (periods := self._interlocks.get(column.tag)):
            is_partial = column.tag in self._partly_shaded
            label = "interlocked (first and last periods)" if is_partial else "interlocked"
            for start, length in periods:
                axes.axvspan(start, start + length, color="#f6dfae", linewidth=0.5, label=label)
                label = ""

    def draw_lines(self, axes: Axes) -> None:
        """Draw a line at each marked event, batch and step."""
        for at, *_ in self.steps if len(self.steps) <= _MAX_BATCHES else ():
            axes.axvline(at, color="#9aa7b5", linewidth=0.7, linestyle="--", zorder=1)
        for at in self._batches:
            axes.axvline(at, color="#999999", linewidth=0.8)
        for at, _ in self._events:
            axes.axvline(at, color=RED, linewidth=1, linestyle=":")

    def label_events(self, axes: Axes) -> None:
        """Name each marked event beside its line."""
        for at, label in self._events:
            axes.annotate(
                label,
                (at, 0.98),
                xycoords=("data", "axes fraction"),
                xytext=(3, 0),
                textcoords="offset points",
                rotation=90,
                va="top",
                color=RED,
            )

    def draw_steps(self, axes: Axes) -> None:
        """Draw a bar for each step, with as much of its number and name as fits."""
        left, right = axes.get_xlim()
        axes.set_axis_off()
        axes.text(-0.008, 0.45, "Step", ha="right", va="center", transform=axes.transAxes)
        for index, (start, length, number, name) in enumerate(self.steps):
            colour = _STEP_COLOURS[index % 2]
            axes.axvspan(start, start + length, fc=colour, ec="#9aa7b5", linewidth=0.5)
            letters = _LETTERS_ACROSS * length / (right - left)
            label = _shortened(f"{number} {name}", letters)
            label = label or (number if letters >= len(number) else "")
            axes.text(start + length / 2, 0.45, label, ha="center", va="center", fontsize=8.5)


def _shortened(name: str, letters: float) -> str:
    """Cut a name to the width of so many average letters."""

    def width(letter: str) -> float:
        is_wide = unicodedata.east_asian_width(letter) in "WF"
        return 1.7 if is_wide else 1.25 if letter.isupper() else 1

    fitting = sum(end <= letters for end in accumulate(map(width, name)))
    if fitting == len(name):
        return name
    return f"{name[: fitting - 1].rstrip()}…" if fitting > 5 else ""
