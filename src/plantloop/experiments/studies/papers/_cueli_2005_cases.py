"""The experiments on the semibatch reactor: variations of the scenario ``semibatch-inmpc``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers._runs import shipped, true_values
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document

BATCHES = 30
PROOF_BATCHES = 15
READINGS = 61
OUTPUTS = (("temperature", "K"), ("concentration", "mmol/L"))

MISMATCH = {"pre_exponential_factor": 1.392e17, "adiabatic_rise": 21, "efficiency_offset": 0.92}
OVERLOAD = {"pre_exponential_factor": 1.392e17, "adiabatic_rise": 23, "efficiency_offset": 0.90}

BATCH_LIMITS = [5, 0.2]
MOVE_LIMITS = [3, 0.1]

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
        batches: The number of batches.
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


CASES = {
    "nominal": case(),
    "unit horizons": case(law={"preset": "unit"}),
    "MPC 1": case(1, law=MPC1),
    "MPC 2": case(1, law=MPC2),
    "MPC 1, warm water": case(1, warm_from=1, law=MPC1),
    "MPC 1, mismatch": case(1, plant=MISMATCH, law=MPC1),
    "warm water": case(warm_from=1),
    "warm water from batch 11": case(13, warm_from=11),
    "mismatch": case(plant=MISMATCH),
    "warm water, noise": case(warm_from=1, noise_seed=1),
    "mismatch, noise": case(plant=MISMATCH, noise_seed=1),
    "warm water, mismatch, noise": case(warm_from=1, plant=MISMATCH, noise_seed=1),
    "long horizons, warm water": case(warm_from=1, law={"preset": "long"}),
    "long horizons, warm water, noise": case(warm_from=1, noise_seed=1, law={"preset": "long"}),
    "overload": case(warm_from=1, plant=OVERLOAD),
    "overload, valve to 100 %": case(warm_from=1, plant=OVERLOAD, law={"limits": None}),
    "temperature limit 317.5 K": case(law={"output_limits": [[298, 317.5], [0, 1]]}),
    "tight limits": case(
        warm_from=1, law={"batch_limits": BATCH_LIMITS, "move_limits": MOVE_LIMITS}
    ),
    "unit horizons, no smoothing": case(PROOF_BATCHES, law={"preset": "unit", "smoothing": False}),
}


def by_batch(result: Result, name: str) -> Array:
    """Return a column, free of noise, with a row for each batch; NaN where a run fell short."""
    table = np.full((max(BATCHES, result["batch"].max(initial=0)), READINGS), np.nan)
    table[result["batch"] - 1, result["sample"]] = true_values(result, name)
    return table


def errors(result: Result) -> Array:
    """Return each batch's RMS error after reading 0, in K and mmol/L, shape (batches, 2)."""
    temperature, concentration = (
        by_batch(result, tag) - by_batch(result, f"{tag}_setpoint") for tag, _ in OUTPUTS
    )
    squares = np.stack((temperature, 1000 * concentration), axis=-1)[:, 1:] ** 2
    rms: Array = np.sqrt(squares.mean(axis=1))
    return rms


def inputs(result: Result) -> Array:
    """Return the valve opening and the feed rate, shape (batches, moves, 2)."""
    return np.stack([by_batch(result, tag)[:, :-1] for tag in ("valve_opening", "feed_rate")], -1)
