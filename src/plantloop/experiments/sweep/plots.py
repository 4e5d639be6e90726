"""The figures of a sweep's report."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.grid import SweepGrid
from plantloop.experiments.sweep.table import as_text
from plantloop.record.report import formatting
from plantloop.record.report.figures import COLOURS

_MAX_COLUMNS = 4
_MAX_MAGNITUDE = 1e150  # matplotlib's own arithmetic overflows beyond
_MAX_LABEL = 28


class SweepPoint(NamedTuple):
    """A case that has figures, with its values."""

    values: Mapping[str, Any]
    row: SweepRow


def short_keys(keys: Sequence[str]) -> dict[str, str]:
    """Return the last parts of each key, as few as tell the keys apart."""
    for parts in range(1, 4):
        names = {key: ".".join(key.split(".")[-parts:]) for key in keys}
        if len(set(names.values())) == len(keys) and not any(map(str.isdigit, names.values())):
            return names
    return {key: key for key in keys}


def draw_effects(
    grid: SweepGrid, points: Sequence[SweepPoint], labels: Mapping[str, str], figure: Figure
) -> None:
    """Plot each figure in ``labels`` against each key. Two short axes give a family of lines."""
    varied = [axis.key for axis in grid.axes if len(axis.values) > 1]
    keys = [*varied, *(each.key for each in grid.distributions)][:_MAX_COLUMNS]
    if not (points and keys and labels):
        return
    family = None
    if len(varied) == 2 and not grid.distributions:
        family = min(varied[::-1], key=lambda key: len(_choices(points, key)))
        family = family if len(_choices(points, family)) <= len(COLOURS) else None
    keys = [key for key in keys if key != family]
    is_line = len(keys) == 1 and not grid.distributions and not keys[0].endswith("seed")
    groups: dict[str, list[SweepPoint]] = {}
    for point in points:
        groups.setdefault(_label(point.values[family]) if family else "", []).append(point)

    style = {"ms": 4, "alpha": 1} if len(points) < 200 else {"ms": 2, "alpha": 0.4}
    figure.set_size_inches(10, 0.8 + 2.3 * len(labels))
    panels = figure.subplots(len(labels), len(keys), sharex="col", sharey="row", squeeze=False)
    for (name, label), row in zip(labels.items(), panels, strict=True):
        row[0].set_title(label)
        for key, axes in zip(keys, row, strict=True):
            marks = "o-" if is_line and _are_numbers(points, key) else "o"
            for group, members in groups.items():
                x = _positions(axes, points, members, key)
                y = _numbers([each.row.figures.get(name) for each in members])
                order = np.argsort(x, kind="stable")
                axes.plot(x[order], y[order], marks, label=group, **style)
        _choose_scale(row[0], "y", _numbers([each.row.figures.get(name) for each in points]))
    for key, axes in zip(keys, panels[-1], strict=True):
        axes.set_xlabel(key if len(keys) < 3 else short_keys(keys)[key])
    if family:
        handles = panels[0][0].get_lines()
        figure.legend(handles=handles, title=family, loc="outside upper right", ncols=len(handles))


def draw_traces(points: Mapping[int, SweepPoint], figure: Figure) -> None:
    """Overlay the last batch of the cases that have traces."""
    if not points:
        return
    first = next(iter(points.values()))
    tags = [name for name in first.row.traces if name in first.row.units]
    names = short_keys(list(first.values))
    figure.set_size_inches(10, 0.6 + 1.9 * len(tags) + 0.2 * math.ceil(len(points) / 2))
    panels = figure.subplots(len(tags), sharex=True, squeeze=False)[:, 0]
    for tag, axes in zip(tags, panels, strict=True):
        axes.set(title=tag, ylabel=formatting.unit_label(first.row.units[tag]))
        for index, (case, (values, row)) in enumerate(points.items()):
            if tag not in row.traces:
                continue
            time = _numbers(row.traces["time"])
            colour = COLOURS[index % len(COLOURS)]
            words = ", ".join(f"{names[key]} {_label(value)}" for key, value in values.items())
            style = {"color": colour, "ls": "-" if index < len(COLOURS) else "--", "lw": 1}
            axes.plot(time, _numbers(row.traces[tag]), label=f"{case}: {words}"[:70], **style)
            if setpoint := row.traces.get(f"{tag}_setpoint"):
                axes.plot(time, _numbers(setpoint), color="#333333", ls=":", lw=0.8)
    panels[-1].set_xlabel("Time (s)")
    handles, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside lower center", ncols=2)


def _choices(points: Sequence[SweepPoint], key: str) -> list[str]:
    return list(dict.fromkeys(as_text(point.values[key]) for point in points))


def _are_numbers(points: Sequence[SweepPoint], key: str) -> bool:
    return all(type(point.values[key]) in (int, float) for point in points)


def _positions(
    axes: Axes, points: Sequence[SweepPoint], members: Sequence[SweepPoint], key: str
) -> Any:
    """Return where some of the points go along an axis, and lay that out for all of them."""
    if _are_numbers(points, key):
        _choose_scale(axes, "x", _numbers([point.values[key] for point in points]))
        if all(type(point.values[key]) is int for point in points) and axes.get_xscale() != "log":
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        return _numbers([point.values[key] for point in members])
    choices = {text: index for index, text in enumerate(_choices(points, key))}
    axes.set_xticks(range(len(choices)), map(_label, choices), rotation=20, ha="right")
    return np.array([choices[as_text(point.values[key])] for point in members])


def _choose_scale(axes: Axes, direction: str, values: Any) -> None:
    """Use a logarithmic scale for values that span more than two decades."""
    values = values[~np.isnan(values)]
    if values.size and values.min() > 0 and values.max() >= 100 * values.min():
        axes.set(**{f"{direction}scale": "log"})
        axis = getattr(axes, f"{direction}axis")
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _numbers(values: Sequence[Any]) -> Any:
    array = np.array(values, dtype=float)
    return np.where(np.abs(array) < _MAX_MAGNITUDE, array, np.nan)


def _label(value: Any) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else as_text(value)
    return text if len(text) <= _MAX_LABEL else f"…{text[1 - _MAX_LABEL :]}"
