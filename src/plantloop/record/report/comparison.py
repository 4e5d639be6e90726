"""Several runs side by side: their names, the settings that differ, and their metrics."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from plantloop.core.errors import InputError
from plantloop.record.digest import RunDigest, read_digest
from plantloop.record.folder import RunFolder
from plantloop.record.report.formatting import METRICS, metric_text
from plantloop.scenario.document import Document

MAX_RUNS = 10

_MAX_CHARACTERS = 60
_ABSENT = "not set"


@dataclass(frozen=True)
class ComparedRun:
    """A run under a name that tells it from the others."""

    name: str
    digest: RunDigest
    scenario: Document


class MetricsRow(NamedTuple):
    """One run's error in its last batch. ``best`` names the metrics in which it alone is lowest."""

    run: str
    batch: int
    texts: Mapping[str, str]
    best: set[str]


def read_runs(paths: Sequence[Path]) -> list[ComparedRun]:
    """Read run folders, without changing them.

    Raises:
        InputError: There are too many, one is named twice, or one cannot be read.
    """
    if len(paths) > MAX_RUNS:
        raise InputError(f"at most {MAX_RUNS} runs can be compared, not {len(paths)}")
    places = [path.resolve() for path in paths]
    for index, place in enumerate(places):
        if place in places[:index]:
            raise InputError(f"{paths[index]} is named twice")
    return [
        ComparedRun(name, read_digest(folder.record), folder.read_scenario())
        for name, folder in zip(_short_names(places), map(RunFolder, paths), strict=True)
    ]


def _short_names(places: Sequence[Path]) -> list[str]:
    depth = 1
    while len({place.parts[-depth:] for place in places}) < len(places):
        depth += 1
    return ["/".join(place.parts[-depth:]) for place in places]


def differing_settings(scenarios: Sequence[Document]) -> dict[str, list[str]]:
    """Return each dotted key whose value is not the same in all, with its value in each."""
    flat = [dict(_flattened(scenario, "")) for scenario in scenarios]
    differing = {}
    keys = dict.fromkeys(key for each in flat for key in each)
    for key in sorted(keys, key=lambda key: key.partition(".")[0]):
        values = [each.get(key) for each in flat]
        if any(value != values[0] for value in values) and key != "description":
            differing[key] = _short_texts(values)
    return differing


def _flattened(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Yield keys as ``--set`` spells them. A law's model counts as one value."""
    if isinstance(value, dict) and not (key and "format" in value):
        entries = list(value.items())
    elif isinstance(value, list) and all(isinstance(each, dict) for each in value):
        entries = [
            (each.get("name", index), {k: item for k, item in each.items() if k != "name"})
            for index, each in enumerate(value)
        ]
    else:
        yield key, value
        return
    for name, item in entries:
        yield from _flattened(item, f"{key}.{name}" if key else name)


def _short_texts(values: Sequence[Any]) -> list[str]:
    """Format values briefly. Long ones are numbered, as they may differ only in what is cut off."""
    texts = [_text(value) for value in values]
    long = list(dict.fromkeys(text for text in texts if len(text) > _MAX_CHARACTERS))
    return [
        f"{text[:_MAX_CHARACTERS]}… (variant {long.index(text) + 1})" if text in long else text
        for text in texts
    ]


def _text(value: Any) -> str:
    if value is None or isinstance(value, str):
        return _ABSENT if value is None else value
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False, default=str)


def metrics_tables(runs: Sequence[ComparedRun]) -> dict[str, list[MetricsRow]]:
    """Return, for each output, a row for each run that has a set point for it."""
    summaries = {run.name: run.digest.summary for run in runs}
    tables = {}
    for tag in dict.fromkeys(tag for each in summaries.values() for tag in each["metrics"]):
        last = {
            name: each["metrics"][tag][-1]
            for name, each in summaries.items()
            if each["metrics"].get(tag)
        }
        units = {name: summaries[name]["units"][tag] for name in last}
        ranked = are_alike(runs) and len(last) > 1 and len(set(units.values())) == 1
        tables[tag] = [
            MetricsRow(
                name,
                figures["batch"],
                {key: metric_text(key, figures[key], units[name]) for key in METRICS},
                {key for key in METRICS if ranked and _is_lowest(name, key, last)},
            )
            for name, figures in last.items()
        ]
    return tables


def are_alike(runs: Sequence[ComparedRun]) -> bool:
    """Whether the runs' last batches are equally long, so that their integrals can be compared."""
    return len({tuple(run.digest.decimated.time[-1:]) for run in runs}) == 1


def _is_lowest(name: str, key: str, last: Mapping[str, Mapping[str, float | None]]) -> bool:
    sizes = {run: math.inf if (size := each[key]) is None else size for run, each in last.items()}
    return all(sizes[name] < size for run, size in sizes.items() if run != name)
