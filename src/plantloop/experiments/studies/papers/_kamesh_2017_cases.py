"""The scenarios and the measures of Kamesh and Rani (2017)."""

from typing import Any, NamedTuple

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers._runs import true_values
from plantloop.models.plants.chylla_haase import COOLING_WATER_TEMPERATURES
from plantloop.runtime.result import Result

SETPOINTS = {"A": 355.382, "B": 353.160}  # K
SEASONS = ("summer", "winter")
BATCHES = 5
FIRST_FEED = 1800  # s; the measures leave out the heat-up before it
FAHRENHEIT_PER_KELVIN = 1.8
BAND = 1.0  # degF

MASTERS = {
    "ann_ekfmpc": "ANN-EKFMPC",
    "ann_mpc": "ANN-MPC",
    "cascade_pi": "cascade PI",
    "feed_preview": "feed preview",
}

_JACKET = ["jacket_inlet_temperature", "jacket_outlet_temperature"]


class MasterTuning(NamedTuple):
    """A column of the paper's Table I, with its symbols. ``kc2`` is read as per minute."""

    p0: float
    q: float
    r: float
    horizon: int
    move_weight: float
    kc1: float
    kc2: float
    pc0: float | None = None
    qc: float | None = None


TABLE_I = {
    ("ann_ekfmpc", "A", "summer"): MasterTuning(1e-10, 8e-16, 5e-17, 9, 0.0023, 10, 1.9, 3, 10),
    ("ann_ekfmpc", "A", "winter"): MasterTuning(8e-14, 1e-15, 9e-17, 9, 0.0074, 12, 0.1, 10, 10),
    ("ann_ekfmpc", "B", "summer"): MasterTuning(9e-11, 8e-16, 5e-17, 9, 0.0035, 10, 2, 3, 8),
    ("ann_ekfmpc", "B", "winter"): MasterTuning(1.5e-13, 1e-17, 2e-16, 12, 0.0035, 15, 3, 1, 8),
    ("ann_mpc", "A", "summer"): MasterTuning(1e-11, 8e-16, 5e-17, 11, 0.0035, 10.8, 2),
    ("ann_mpc", "A", "winter"): MasterTuning(8e-15, 1e-15, 9e-17, 11, 0.0017, 10.8, 2),
    ("ann_mpc", "B", "summer"): MasterTuning(9e-11, 8e-16, 5e-17, 9, 0.0017, 10, 2),
    ("ann_mpc", "B", "winter"): MasterTuning(1.5e-13, 1e-17, 2e-16, 9, 0.0017, 12, 1),
}
GENTLE = MasterTuning(5e-13, 5e-17, 5e-17, 16, 0.0023, 10, 0.1, 3, 10)
"""Not the paper's: for ANN-EKFMPC with noise or late moves. Its slave serves the other masters."""


def campaign(
    law: str,
    product: str,
    season: str,
    batches: int = BATCHES,
    *,
    tuning: MasterTuning | None = None,
    **parameters: Any,
) -> dict[str, Any]:
    """Return the scenario for some batches under a master; further keywords are the plant's."""
    tuning = tuning or TABLE_I.get((law, product, season), GENTLE)
    case = {"product": product, "season": season}
    master: dict[str, Any] = {
        "name": "master",
        "law": law,
        "measurement": "reactor_temperature",
        "actuator": "jacket_temperature",
    }
    if law == "feed_preview":
        master |= {"inner_measurements": _JACKET, "model": dict(case)}
    elif law != "cascade_pi":
        master |= _neural_settings(tuning)
    slave = {
        "name": "slave",
        "law": "split_range_pi",
        "inlet_measurement": _JACKET[0],
        "outlet_measurement": _JACKET[1],
        "setpoint": "jacket_temperature",
        "actuator": "valve_position",
        "gain": tuning.kc1,
        "integral_time": 60 * tuning.kc1 / tuning.kc2,
        "cooling_water_temperature": COOLING_WATER_TEMPERATURES[season],
        "steam_temperature": 449.82,
    }
    return {
        "plant": {"model": "chylla_haase", "parameters": case | parameters},
        "clock": {"mode": "lockstep", "batches": batches},
        "setpoints": {
            "reactor_temperature": SETPOINTS[product],
            "jacket_temperature": {"unit": "K", "range": [280, 400], "initial": 300},
        },
        "controllers": [master, slave],
    }


def _neural_settings(tuning: MasterTuning) -> dict[str, Any]:
    settings = {
        "inner_measurements": _JACKET,
        "prediction_horizon": tuning.horizon,
        "move_weight": tuning.move_weight,
        "network": {
            "input_range": [255, 455],
            "output_range": [5, 705],
            "initial_covariance": tuning.p0,
            "process_noise": tuning.q,
            "measurement_noise": tuning.r,
        },
    }
    if tuning.qc is not None:
        settings |= {"control_covariance": tuning.pc0, "control_noise": tuning.qc}
    return settings


def run_name(law: str, product: str, case: str) -> str:
    """Return the name under which the study runs a scenario."""
    return f"{MASTERS[law]}, {product}, {case}"


def loss_of_cooling(law: str) -> dict[str, Any]:
    """Return product B with a second feed of 40 minutes, which no jacket temperature can cool."""
    feed_windows = [[1800, 5400], [7200, 9600]]
    scenario = campaign(law, "B", "summer", 1, feed_windows=feed_windows)
    scenario["clock"]["duration"] = 12300
    if law == "feed_preview":
        scenario["controllers"][0]["model"]["feed_windows"] = feed_windows
    return scenario


class BatchScore(NamedTuple):
    """The paper's measures of one batch, from the first feed on.

    Attributes:
        rmsod: The root-mean-square deviation of the reactor from its set point, degF.
        peak: The largest deviation, degF.
        nrmsid: The root-mean-square deviation of the valve from 50 %, over 100 %.
    """

    rmsod: float
    peak: float
    nrmsid: float


def deviation(result: Result) -> Array:
    """Return the reactor's true temperature less its set point at each sample, degF."""
    temperature = true_values(result, "reactor_temperature")
    difference = temperature - result["reactor_temperature_setpoint"]
    return np.asarray(FAHRENHEIT_PER_KELVIN * difference)


def score(result: Result, batch: int = 1) -> BatchScore:
    """Return a batch's measures; they are NaN if the run failed, or never got that far."""
    rows = (result["batch"] == batch) & (result["time"] >= FIRST_FEED)
    if result.status == "failed" or not rows.any():
        return BatchScore(np.nan, np.nan, np.nan)
    error = deviation(result)[rows]
    valve = (result["valve_position"][rows] - 50) / 100
    rmsod, nrmsid = (float(np.sqrt(np.mean(each**2))) for each in (error, valve))
    return BatchScore(rmsod, float(np.abs(error).max()), nrmsid)
