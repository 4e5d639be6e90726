"""Control-error metrics and timing statistics."""

import math
from typing import Any

import numpy as np

from plantloop.record.data import Array, RunData

SUMMARY_FORMAT = 1

Figures = dict[str, float | None]


def error_metrics(error: Array, sample_time: float) -> Figures:
    """Return IAE, ISE, RMSE and peak of an error in some unit U, leaving out Bad (NaN) samples.

    IAE = Ts·Σ|e| in U·s, ISE = Ts·Σe² in U²·s, RMSE = √(mean e²) in U, peak = max|e| in U.
    A figure is None if no sample was Good, or if it overflows.
    """
    size = np.abs(error[~np.isnan(error)])
    if not size.size:
        return dict.fromkeys(("iae", "ise", "rmse", "peak"))
    with np.errstate(over="ignore"):
        squares = float(np.sum(size**2))
        figures = {
            "iae": sample_time * float(np.sum(size)),
            "ise": sample_time * squares,
            "rmse": math.sqrt(squares / size.size),
            "peak": float(size.max()),
        }
    return {name: value if math.isfinite(value) else None for name, value in figures.items()}


def spread(seconds: Array) -> Figures:
    """Return the median, 99th percentile and maximum; None where nothing was measured."""
    measured = seconds[~np.isnan(seconds)]
    if not measured.size:
        return dict.fromkeys(("p50", "p99", "max"))
    median, high, highest = np.percentile(measured, [50, 99, 100])
    return {"p50": float(median), "p99": float(high), "max": float(highest)}


def output_metrics(run: RunData) -> dict[str, list[Figures]]:
    """Return, for each measurement that has a set point of its name, the metrics of each batch."""
    metrics = {}
    batches = run.batch_rows()
    for column in run.header.columns:
        if column.kind == "measurement" and (setpoint := run.find(column.tag, "setpoint")):
            error = run.values(setpoint) - run.values(column)
            metrics[column.tag] = [
                {"batch": batch, **error_metrics(error[rows], run.header.sample_time)}
                for batch, rows in batches.items()
            ]
    return metrics


def summarise(run: RunData) -> dict[str, Any]:
    """Return the content of ``summary.json``."""
    return {
        "format": SUMMARY_FORMAT,
        "scenario": run.header.name,
        "mode": run.header.mode,
        "started": run.header.started,
        "status": run.outcome.status,
        "reason": run.outcome.reason,
        "samples": len(run.table),
        "batches": len(run.batch_rows()),
        "units": {column.name: column.unit for column in run.header.columns},
        "metrics": output_metrics(run),
        "timing": {
            "wall_seconds": float(run.timing("wall_time").max(initial=0)),
            "missed_deadlines": int(run.timing("missed_deadlines").sum()),
            "tick_lateness": spread(run.timing("tick_lateness")),
            "loop_latency": spread(run.timing("loop_latency")),
        },
        "controllers": run.counts,
    }
