"""Writes a soak's ``soak.json`` and ``report.html``."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from plantloop.experiments.soak import leak_check
from plantloop.experiments.soak.result import RESULT_FILE, LoopResult, SoakResult
from plantloop.record.folder import replacing
from plantloop.record.metrics import TimingSpread
from plantloop.record.report.figures import COLOURS, render
from plantloop.record.report.page import render_page
from plantloop.record.report.plots import time_unit

REPORT_FILE = "report.html"

_MARKS = {"kill": ("x", COLOURS[3]), "freeze": ("s", COLOURS[0]), "disconnect": ("^", COLOURS[2])}
_OUTAGE = "#f0c9a0"
_MAX_PLOTTED_LOOPS = 64
_CPU_STEPS = 60


def write_report(result: SoakResult, folder: Path) -> dict[str, Any]:
    """Write both files, and return the content of the first."""
    document = result.document()
    with replacing(folder / RESULT_FILE) as file:
        file.write(json.dumps(document, allow_nan=False) + "\n")
    plotted = (result.loops[:_MAX_PLOTTED_LOOPS], document["wall_seconds"])
    page = render_page(
        "plantloop.experiments.soak",
        "page.html.jinja",
        soak=document,
        outages=render(partial(_draw_outages, *plotted)),
        usage=render(partial(_draw_usage, *plotted)),
        timing=render(partial(_draw_timing, result.loops, result.period)),
        max_plotted=_MAX_PLOTTED_LOOPS,
        leak_check=leak_check,
    )
    with replacing(folder / REPORT_FILE) as file:
        file.write(page)
    return document


def _draw_outages(loops: Sequence[LoopResult], seconds: float, figure: Figure) -> None:
    if not any(loop.faults or loop.figures.outages for loop in loops):
        return
    unit_name, unit = time_unit(seconds)
    label = f"Wall time ({unit_name})"
    figure.set_size_inches(10, 1.3 + 0.22 * len(loops))
    axes = figure.subplots()
    for loop in loops:
        spans = [(start / unit, (end - start) / unit) for start, end in loop.figures.outages]
        axes.broken_barh(spans, (loop.number - 0.35, 0.7), color=_OUTAGE)
    handles: list[Any] = []
    for kind, (marker, colour) in _MARKS.items():
        xy = [(x.at / unit, loop.number) for loop in loops for x in loop.faults if x.kind == kind]
        handles += axes.plot(*np.reshape(xy, (-1, 2)).T, marker, color=colour, ms=4, label=kind)
    handles.append(Patch(color=_OUTAGE, label="until it was back"))
    axes.set(xlim=(0, seconds / unit), ylim=(len(loops) + 0.6, 0.4), xlabel=label, ylabel="Loop")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(handles=handles, loc="outside upper right", ncols=4)


def _draw_usage(loops: Sequence[LoopResult], seconds: float, figure: Figure) -> None:
    usages = [usage for loop in loops for usage in loop.usages if len(usage.readings) > 1]
    if not usages:
        return
    unit_name, unit = time_unit(seconds)
    label = f"Wall time ({unit_name})"
    figure.set_size_inches(10, 6.5)
    memory, cpu, files = figure.subplots(3, sharex=True)
    names = dict.fromkeys(usage.name for usage in usages)
    colours = {name: COLOURS[index % len(COLOURS)] for index, name in enumerate(names)}
    for usage in usages:
        time, megabytes, cpu_seconds, open_files = np.array(usage.readings).T
        style: dict[str, Any] = {"color": colours[usage.name], "alpha": 0.7, "linewidth": 1}
        memory.plot(time / unit, megabytes, **style)
        files.plot(time / unit, open_files, **style)
        # The system counts CPU time in hundredths of a second, so short steps would be all noise.
        step = min(max(len(time) // _CPU_STEPS, 4), len(time) - 1)
        share = np.diff(cpu_seconds[::step]) / np.diff(time[::step])
        cpu.stairs(100 * share, time[::step] / unit, baseline=None, **style)
    memory.set(title="Resident memory", ylabel="MB")
    cpu.set(title="CPU", ylabel="% of a core")
    files.set(title="Open files and sockets", xlabel=label, xlim=(0, seconds / unit))
    files.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    for axes in (cpu, files):
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    handles = [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=handles, loc="outside upper right", ncols=4)


def _draw_timing(loops: Sequence[LoopResult], period: float, figure: Figure) -> None:
    spreads = {
        "Tick lateness": TimingSpread.total(loop.figures.tick_lateness for loop in loops),
        "Loop latency": TimingSpread.total(loop.figures.loop_latency for loop in loops),
    }
    if not any(spread.count for spread in spreads.values()):
        return
    figure.set_size_inches(10, 3.2)
    axes = figure.subplots()
    for name, spread in spreads.items():
        seconds, counts = spread.histogram()
        if (shown := seconds > 1e-5).any():
            shares = counts[::-1].cumsum()[::-1] / spread.count
            axes.step(1000 * seconds[shown], 100 * shares[shown], where="pre", label=name)
    axes.axvline(1000 * period, color=COLOURS[3], linestyle="--", label="Period")
    axes.set(xscale="log", yscale="log", xlabel="ms", ylabel="% of samples at least this long")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper right", ncols=3)
