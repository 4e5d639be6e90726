"""The column study's scenarios: each is an experiment under one of the controllers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from plantloop.core.arrays import Array
from plantloop.runtime.result import Result

Table = dict[str, Any]

OUTPUTS = ("reaction_temperature", "reboiler_temperature")
INPUTS = ("feed_flow", "reboiler_duty")
NORMAL_RANGES = ([1.8, 4.0], [280, 420])

SEGMENT = 2400
"""Seconds for which the tour stays at each of the paper's set-point pairs."""

_TAGS: Table = {"name": "column", "measurements": OUTPUTS, "actuators": INPUTS}
_DECOUPLED_PID = _TAGS | {"law": "decoupled_pid", "pid_form": "velocity"}
_REST = (63.7, 77.7)


def _setpoints(pair: tuple[float, float]) -> Table:
    return {"setpoints": dict(zip(OUTPUTS, pair, strict=True))}


def _pid_loops(tuning: Table) -> list[Table]:
    """Return two ``pid`` controllers in velocity form, with the tuning of a ``decoupled_pid``."""
    return [
        {"name": output, "law": "pid", "measurement": output, "actuator": INPUTS[loop]}
        | {"form": "velocity"}
        | {key if key == "limits" else key[:-1]: pair[loop] for key, pair in tuning.items()}
        for loop, output in enumerate(OUTPUTS)
    ]


def column_controllers(
    arx: Any = "rd-column-fitted-arx", narimax: Any = "rd-column-fitted-narimax"
) -> dict[str, list[Table]]:
    """Return the five controllers of ``rd_column``, by name, built on these models."""
    pi = {"gains": (-2, 25), "integral_times": (250, 170), "limits": NORMAL_RANGES}
    pid = pi | {"derivative_times": (5, 5)}
    nlgpc = _TAGS | {"law": "nlgpc", "model": narimax, "limits": NORMAL_RANGES}
    nlgpc |= {"prediction_horizon": 20, "move_weights": (20, 300), "filter_poles": (0.8, 0.8)}
    return {
        "PI": _pid_loops(pi),
        "PID": _pid_loops(pid),
        "decoupled PID": [_DECOUPLED_PID | {"model": arx} | pid],
        "non-decoupled NLGPC": [nlgpc | {"decoupled": False}],
        "decoupled NLGPC": [nlgpc],
    }


EXPERIMENTS: Mapping[str, Table] = {
    "tour": {
        "clock": {"duration": 4 * SEGMENT},
        **_setpoints((63.5, 78.5)),
        "events": [
            {"at": number * SEGMENT, **_setpoints(pair)}
            for number, pair in enumerate([(64.0, 76.0), (63.75, 78.0), (63.5, 79.0)], start=1)
        ],
    },
    "disturbance": {
        "clock": {"duration": 3900},
        **_setpoints(_REST),
        "events": [
            {"at": 300, "disturbances": {"feed_temperature": 15}},
            {"at": 2100, "disturbances": {"ambient_temperature": 18}},
        ],
    },
    "interaction": {
        "clock": {"duration": 1800},
        **_setpoints(_REST),
        "events": [{"at": 300, **_setpoints((63.7, 78.7))}],
    },
}


def column_case(experiment: str, controllers: list[Table], **plant: Any) -> Table:
    """Return a scenario on ``rd_column``, without noise unless ``plant`` says otherwise."""
    plant = {"model": "rd_column", "noise": False} | plant
    return EXPERIMENTS[experiment] | {"plant": plant, "controllers": controllers}


def table_8_cases() -> dict[str, Table]:
    """Return the four rows of the paper's Table 8, with the tunings of its Tables 6 and 7."""
    nlgpc = _TAGS | {"law": "nlgpc", "model": "rd-column-printed-narimax", "prediction_horizon": 20}
    nlgpc["filter_poles"] = "model"
    pid = {"gains": (80, 1000), "integral_times": (1850, 1), "derivative_times": (1, 1)}
    decoupled_pid = _DECOUPLED_PID | pid | {"gains": (60, 1000), "integral_times": (2150, 1)}
    decoupled_pid |= {"model": "rd-column-printed-arx", "form": "forward"}
    # The other decoupler is unstable: the channel from flow to reaction has zeros of modulus 1.15.
    decoupled_pid["shielded"] = OUTPUTS[1:]
    rows: dict[str, list[Table]] = {
        "non-decoupled NLGPC": [nlgpc | {"move_weights": (1e-13, 1e-27), "decoupled": False}],
        "decoupled NLGPC": [nlgpc | {"move_weights": (1e-14, 1e-24)}],
        "non-decoupled PID": _pid_loops(pid),
        "decoupled PID": [decoupled_pid],
    }
    return {
        name: {
            "plant": {"model": "rd_column_narimax" if "NLGPC" in name else "rd_column_arx"},
            "clock": {"duration": 199 if "NLGPC" in name else 3599},  # 200 and 3600 samples
            # The paper gives no starting point. These steps were fitted to its second row.
            **_setpoints((63.91, 78.18)),
            "controllers": controllers,
        }
        for name, controllers in rows.items()
    }


def largest_error(result: Result) -> Array:
    """Return the larger of the two absolute errors at each sample, K."""
    errors = [result[f"{tag}_setpoint"] - result[tag] for tag in OUTPUTS]
    return np.asarray(np.abs(errors).max(axis=0))


def settled_error(result: Result, experiment: str = "tour") -> float:
    """Return the worst mean error over the last 300 s before each change, and before the end, K."""
    if result.status != "completed":
        return np.nan
    time = result["time"]
    scenario = EXPERIMENTS[experiment]
    ends = [*(event["at"] for event in scenario["events"]), scenario["clock"]["duration"]]
    windows = [(end - 300 <= time) & (time < end) for end in ends]
    errors = [result[f"{tag}_setpoint"] - result[tag] for tag in OUTPUTS]
    return float(np.max([abs(error[window].mean()) for error in errors for window in windows]))
