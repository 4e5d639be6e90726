"""The experiments on the semibatch reactor: variations of the scenario ``semibatch-inmpc``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers._runs import shipped, true_values
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document

BATCHES = 30
READINGS = 61
OUTPUTS = (("temperature", "K"), ("concentration", "mmol/L"))

MISMATCH = {"pre_exponential_factor": 1.392e17, "adiabatic_rise": 21, "efficiency_offset": 0.92}
OVERLOAD = {"pre_exponential_factor": 1.392e17, "adiabatic_rise": 23, "efficiency_offset": 0.90}

MPC1 = {"law": "batch_mpc", "test_steps": [40, 1], "preset": None, "batch_limits": None}
MPC2 = MPC1 | {"move_weights": [1e-4, 1.296e-5]}


def case(
    batches: int = BATCHES,
    *,
    warm_from: int | None = None,
    plant: Mapping[str, float] | None = None,
    noise_seed: int | None = None,
    law: Mapping[str, Any] | None = None,
) -> Document:
    """Return a scenario in which the law keeps the nominal model.

    Args:
        batches: How many to run.
        warm_from: The first batch in which the cooling water runs warm, if it does.
        plant: The plant's parameters, where they differ from the law's.
        noise_seed: Turns the sensors' noise on.
        law: Changes to the controller's table; None removes a key.
    """
    scenario = shipped("semibatch-inmpc", {"clock": {"mode": "lockstep", "batches": batches}})
    scenario["plant"].update(
        parameters=dict(plant or {}), noise=noise_seed is not None, seed=noise_seed or 0
    )
    warm_water = scenario["events"] if warm_from else []
    scenario["events"] = [event | {"from_batch": warm_from} for event in warm_water]
    table = scenario["controllers"][0] | dict(law or {})
    scenario["controllers"] = [{key: value for key, value in table.items() if value is not None}]
    return scenario


def by_batch(result: Result, name: str) -> Array:
    """Return a column, free of noise, with a row for each batch; NaN where a run fell short."""
    table = np.full((max(BATCHES, result["batch"].max(initial=0)), READINGS), np.nan)
    table[result["batch"] - 1, result["sample"]] = true_values(result, name)
    return table


def errors(result: Result) -> Array:
    """Return each batch's RMS error after reading 0, in K and mmol/L, shape (batches, 2)."""
    temperature, concentration = (
        by_batch(result, tag) - by_batch(result, f"{tag}_setpoint")
        for tag in ("temperature", "concentration")
    )
    squares = np.stack((temperature, 1000 * concentration), axis=-1)[:, 1:] ** 2
    rms: Array = np.sqrt(squares.mean(axis=1))
    return rms


def inputs(result: Result) -> Array:
    """Return the valve opening and the feed rate, shape (batches, moves, 2)."""
    return np.stack([by_batch(result, tag)[:, :-1] for tag in ("valve_opening", "feed_rate")], -1)
