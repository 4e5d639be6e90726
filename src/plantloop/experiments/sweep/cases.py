"""One case of a sweep, from its scenario to its row."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from plantloop.core.errors import PlantloopError, describe
from plantloop.core.plan import Plan
from plantloop.experiments.workers.run_case import load_case, run_in_process, run_over_opcua
from plantloop.experiments.workers.worker_main import WorkerContext
from plantloop.record.report.formatting import METRICS
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document, override, plain

_MAX_TRACED_TAGS = 6
_MAX_TRACED_POINTS = 300
_MAX_REASON = 1000


class SweepJob(NamedTuple):
    """A scenario with its changes, all anchored. ``home`` is the scenario's own folder."""

    scenario: Document
    changes: Mapping[str, Any]
    home: str
    over_opcua: bool = False
    traced: bool = False

    def document(self) -> Document:
        """Return a copy of the scenario with the changes applied."""
        document: Document = plain(self.scenario)
        for key, value in self.changes.items():
            override(document, key, value)
        return document


@dataclass(frozen=True)
class SweepRow:
    """The result of a case.

    Attributes:
        figures: By the name of their column; None where there is no finite number.
        units: The unit of each tag that has figures.
        traces: Time and some tags over the last batch, thinned out, for the report.
    """

    status: str
    reason: str = ""
    figures: Mapping[str, float | None] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    traces: Mapping[str, list[float | None]] = field(default_factory=dict)


def run_case(job: SweepJob, context: WorkerContext) -> SweepRow:
    """Run a case. Any error becomes the reason in its row."""

    def portable(reason: str) -> str:
        # The same words wherever it ran, and wherever the user's folder lies.
        text = context.with_user_paths(reason).replace(job.home.rstrip(os.sep) + os.sep, "")
        return " ".join(text.split())[:_MAX_REASON]

    try:
        case = context.with_local_paths(job.document())
        scenario = load_case(case)
        plan = scenario.plan
        if job.over_opcua:
            scenario.build_laws()  # so that a wrong setting reads as it does in-process
            with TemporaryDirectory(dir=context.scratch, ignore_cleanup_errors=True) as folder:
                result = run_over_opcua(case, Path(folder, "case"))
        else:
            result = run_in_process(case)
    except PlantloopError as error:
        return SweepRow("failed", portable(str(error)))
    except (Exception, SystemExit) as error:
        return SweepRow("failed", portable(describe(error)))
    if result.status == "failed":  # figures of half a run would look better than they are
        return SweepRow("failed", portable(result.reason), {"samples": len(result["time"])})
    units = {signal.tag: signal.unit for signal in plan.signals}
    traces = _traces(result, plan) if job.traced else {}
    return SweepRow(result.status, portable(result.reason), _figures(result, plan), units, traces)


def _figures(result: Result, plan: Plan) -> dict[str, float | None]:
    last = result["batch"] == plan.batches
    figures: dict[str, float | None] = {"samples": len(last)}
    for tag, batches in result.metrics.items():
        figures |= {f"{tag}_{name}": batches[-1][name] for name in METRICS}
        if plan.batches > 1:
            errors = (math.nan if each["iae"] is None else each["iae"] for each in batches)
            figures[f"{tag}_iae_total"] = _finite(sum(errors))
    for tag in _actuators(plan):
        with np.errstate(over="ignore"):
            figures[f"{tag}_travel"] = _finite(np.abs(np.diff(result[tag][last])).sum())
    return figures | {f"{tag}_final": _finite(result[tag][-1]) for tag in plan.measurements}


def _traces(result: Result, plan: Plan) -> dict[str, list[float | None]]:
    rows = np.flatnonzero(result["batch"] == plan.batches)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MAX_TRACED_POINTS).astype(int))]
    driven = [tag for tag in _actuators(plan) if np.ptp(result[tag]) > 0]
    tags = [*(result.metrics or plan.measurements), *driven][:_MAX_TRACED_TAGS]
    names = ["time", *tags, *(f"{tag}_setpoint" for tag in tags if tag in result.metrics)]
    return {name: [_finite(value) for value in result[name][rows]] for name in names}


def _actuators(plan: Plan) -> list[str]:
    return [signal.tag for signal in plan.signals if signal.kind == "actuator"]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
