"""Helpers for the studies: derive scenarios from the shipped ones, and read their runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from plantloop.configs import shipped_scenarios
from plantloop.core.arrays import Array
from plantloop.experiments.identification.fit.experiment import Experiment
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document, override, read_document

Runs = Mapping[str, Result]


def changed(scenario: Document, changes: Mapping[str, Any]) -> Document:
    """Apply values by dotted key, as ``--set`` does."""
    for key, value in changes.items():
        override(scenario, key, value)
    return scenario


def shipped(name: str, changes: Mapping[str, Any]) -> Document:
    """Return a shipped scenario with these changes."""
    return changed(read_document(shipped_scenarios()[name]), changes)


def true_values(run: Result, tag: str) -> Array:
    """Return a column without its sensor's noise."""
    return run.get(f"{tag}_true", run[tag])


def experiments(run: Result, inputs: Sequence[str], outputs: Sequence[str]) -> list[Experiment]:
    """Return each batch of a run as an experiment for identification."""
    return [
        Experiment(
            {tag: run[tag][run["batch"] == batch] for tag in inputs},
            {tag: run[tag][run["batch"] == batch] for tag in outputs},
        )
        for batch in np.unique(run["batch"])
    ]
