"""The scenarios of the Gupta et al. study, all derived from the shipped ones."""

import math
from collections.abc import Mapping

import numpy as np

from plantloop.controllers.ilc.intervals import BatchIntervals
from plantloop.controllers.laws.explicit_mpc import ExplicitMpc
from plantloop.controllers.solvers.mpqp import ExplicitSolution
from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers._runs import changed, shipped, true_values
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document
from plantloop.scenario.loading import load_scenario

CONVERGED = 0.0145
"""kmol/m³. Any limit from 0.0139 to 0.0153 gives both of the paper's counts for its heuristic."""

FAULTS = {
    "nominal": {},
    "case 1": {"b3": 10193.8392},
    "case 2": {"b3": 10193.8392, "initial_triglyceride": 0.33659},
}

_INTERVAL_ENDS = BatchIntervals(15, 6000, 30).edges[1:]


def two_tiers(fault: Mapping[str, float], seed: int = 1, unlimited: bool = False) -> Document:
    """Return ILC above explicit MPC. The seed sets the noise and the law's simulated batches."""
    name = "transesterification-ilc-unlimited" if unlimited else "transesterification-ilc"
    changes = {"plant.parameters": fault, "plant.seed": seed, "controllers.learning.seed": seed}
    return shipped(name, changes)


def on_ideal_model(scenario: Document) -> Document:
    """Take away the vessel and its MPC, so that the upper tier imposes the temperature."""
    gone = ["events", "safety", "setpoints.reactor_temperature", "controllers.temperature"]
    gone += ["controllers.learning.plan", "controllers.learning.achieved"]
    changes = {
        "plant.model": "ideal_transesterification",
        "controllers.learning.actuator": "reactor_temperature",
    }
    return changed(scenario, dict.fromkeys(gone) | changes)


def ilc_alone(fault: Mapping[str, float], seed: int = 1) -> Document:
    """Return ILC on the ideal model."""
    return changed(on_ideal_model(two_tiers(fault, seed)), {"clock.batches": 10})


def heuristic(fault: Mapping[str, float]) -> Document:
    """Return the heuristic of 2 K hotter with each batch, above explicit MPC."""
    law = {
        "name": "learning",
        "law": "fixed_increment",
        "measurement": "fame",
        "plan": "reactor_temperature",
        "initial": 338,
        "increment": 2,
        "limits": [298.15, 383.15],
    }
    return changed(two_tiers(fault), {"controllers.learning": law, "clock.batches": 22})


def cooling_only(fault: Mapping[str, float]) -> Document:
    """Return two tiers on the plant as printed, whose jacket has no hot stream."""
    return changed(two_tiers(fault), {"controllers.temperature.actuators": ["coolant_flow"]})


def nominal_batch(law: str, seed: int = 1) -> Document:
    """Return one healthy batch, held at 338 K by ``explicit_mpc`` or ``online_mpc``."""
    changes = {"controllers.learning": None, "controllers.temperature.law": law, "clock.batches": 1}
    return changed(two_tiers({}, seed), changes)


def noisier(scenario: Document, tag: str, noise: float) -> Document:
    """Set one sensor's noise, and drop the trip, which such a sensor would set off."""
    return changed(scenario, {f"plant.sensors.{tag}.noise": noise, "safety": None})


def critical_regions(level: float, horizon: int = 3) -> ExplicitSolution:
    """Return the shipped explicit MPC's table for a batch that ends at ``level`` K."""
    change = ("controllers.temperature.prediction_horizon", horizon)
    law = load_scenario(nominal_batch("explicit_mpc"), [change]).build_laws()["temperature"]
    assert isinstance(law, ExplicitMpc)
    law.linearise(level)
    return law.table


def errors(result: Result) -> Array:
    """Return the reference minus the true FAME at each interval's end, shape (batches, 15).

    A run that did not complete gives a single row of NaN, which meets no threshold.
    """
    if result.status != "completed":
        return np.full((1, len(_INTERVAL_ENDS)), math.nan)
    error = result["fame_setpoint"] - true_values(result, "fame")
    return np.array(error[np.isin(result["time"], _INTERVAL_ENDS)]).reshape(-1, len(_INTERVAL_ENDS))


def batches_to_converge(result: Result) -> float:
    """Return the first batch that ends within CONVERGED of the reference, or NaN if none does."""
    within = np.flatnonzero(np.abs(errors(result)[:, -1]) <= CONVERGED)
    return float(within[0] + 1) if within.size else math.nan
