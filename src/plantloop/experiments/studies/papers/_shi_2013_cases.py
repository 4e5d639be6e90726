"""The experiments of Shi et al. (2013), as variations on the shipped CSTR scenarios."""

from typing import Any

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.identification.fit.fitting import FitMethod, Identification, identify
from plantloop.experiments.studies.papers._runs import Runs, experiments, shipped, true_values
from plantloop.models.identified import IdentifiedModel
from plantloop.runtime.result import Result

Case = dict[str, Any]

OUTPUTS = ("ester_concentration", "reactor_temperature")
INPUTS = ("feed_flow", "coolant_flow")
ESTER, TEMPERATURE = OUTPUTS
FEED, COOLANT = INPUTS
SAMPLE_TIME = 2.0  # s
MODEL_LENGTH = 200  # samples
CORNER = np.array([3.196, 337.77])  # of the soft limits: the cheapest, and the paper's result
NOMINAL = np.array([0.073, 0.0062])  # the flows that hold it, m³/s
FIRST_COOLANT_FLOW = 0.012  # before the start-up, m³/s
UPSET_TIME = 1000  # s

RICHER = "feed triglyceride"
WARMER = "feed temperature"
ALL_FOUR = "all four"
UPSETS = {
    RICHER: {"feed_triglyceride": 1.1655},
    WARMER: {"feed_temperature": 336.15},
    "coolant temperature": {"coolant_inlet_temperature": 296.15},
    "stirrer speed": {"stirrer_speed": 10.5},
}
UPSETS[ALL_FOUR] = {tag: value for each in UPSETS.values() for tag, value in each.items()}

TWO_LAYER = "two-layer"
PRINTED = "W = 0"
CONSTRAINED = "constrained"
PID = "PID"
VARIANTS: dict[str, dict[str, Any]] = {
    TWO_LAYER: {},
    PRINTED: {"input_weights": [0, 0]},
    CONSTRAINED: {"constrained": True, "move_limits": [0.01, 0.002]},
}

_SETTLED = np.array([0.002, 0.03])  # kmol/m³, K
_PID_GAINS = ((-6e-5, -0.05), (-0.02, -0.001))  # kp, and ki per second
_SMALL_STEP = 1e-6  # m³/s


def small_steps() -> dict[str, Case]:
    """Return the open-loop runs from which ``exact_response`` takes central differences."""
    return {
        f"{tag} {name}": {
            "plant": {"model": "biodiesel_cstr"},
            "clock": {"duration": 1000},
            "events": [{"at": 0, "actuators": {tag: flow + step}}],
        }
        for tag, flow in zip(INPUTS, NOMINAL.tolist(), strict=True)
        for name, step in (("up", _SMALL_STEP), ("down", -_SMALL_STEP))
    }


def exact_response(runs: Runs) -> Array:
    """Return the plant's small-signal S(1) to S(500), shape (500, outputs, inputs)."""
    columns = [outputs(runs[f"{tag} up"]) - outputs(runs[f"{tag} down"]) for tag in INPUTS]
    return np.stack(columns, axis=2)[1:] / (2 * _SMALL_STEP)


def experiment(seed: int = 0, noise: bool = False) -> Case:
    """Return the identification experiment, with binary noise on each flow in turn."""
    seeds = dict.fromkeys(("plant.seed", "controllers.0.seed", "controllers.1.seed"), seed)
    return shipped("cstr-gbn", {**seeds, "plant.noise": noise})


def fit(run: Result) -> Identification:
    """Fit step responses to a run of ``experiment``."""
    method = FitMethod(kind="fir", length=MODEL_LENGTH)
    return identify(experiments(run, INPUTS, OUTPUTS), SAMPLE_TIME, method, run.units)


def two_layer(
    model: IdentifiedModel, upset: str | None, noise: bool = False, **settings: Any
) -> Case:
    """Return the start-up, followed by one of ``UPSETS`` if one is named."""
    case = _start_up(upset)
    case["plant"]["noise"] = noise
    case["controllers"][0].update(settings, model=model.model_dump(exclude_none=True))
    return case


def pid(upset: str) -> Case:
    """Return the same under the paper's two PI loops."""
    loops = [
        {
            "name": actuator,
            "law": "pid",
            "measurement": measurement,
            "actuator": actuator,
            "gain": proportional,
            "integral_time": proportional / integral,
            "bumpless_start": True,
            "form": "velocity",
        }
        for measurement, actuator, (proportional, integral) in zip(
            OUTPUTS, INPUTS, _PID_GAINS, strict=True
        )
    ]
    return _start_up(upset) | {"controllers": loops}


def relaxation(model: IdentifiedModel, first: str, **settings: Any) -> Case:
    """Return a run in which only one output, ``first``, can be kept within its soft limits."""
    ranks = [1 if tag == first else 2 for tag in OUTPUTS]
    case = two_layer(model, None, ranks=ranks, limits=[[0, 0.12], [0, 0.1]], **settings)
    del case["plant"]["parameters"]
    case["clock"]["duration"] = 1500
    return case | {"events": [{"at": 0, "disturbances": UPSETS[RICHER]}]}


def _start_up(upset: str | None) -> Case:
    if upset is None:
        return shipped("cstr-two-layer", {"events": [], "clock.duration": UPSET_TIME})
    return shipped("cstr-two-layer", {"events.0.disturbances": UPSETS[upset]})


def outputs(run: Result) -> Array:
    """Return the true outputs, shape (samples, 2)."""
    return np.column_stack([true_values(run, tag) for tag in OUTPUTS])


def targets(run: Result) -> Array:
    """Return the output targets of each sample with a move, shape (samples - 1, 2)."""
    return np.column_stack([run[f"{tag}_setpoint"][:-1] for tag in OUTPUTS])


def inputs(run: Result) -> Array:
    """Return the flows, shape (samples, 2)."""
    return np.column_stack([run[tag] for tag in INPUTS])


def errors(run: Result) -> tuple[Array, Array]:
    """Return each output's distance from the corner: before the upset, and from then on."""
    distance = np.abs(outputs(run) - CORNER)
    early = run["time"] < UPSET_TIME
    return distance[early], distance[~early]


def settling_times(distance: Array, band: Array = _SETTLED) -> Array:
    """Return the seconds after which each column stays within its band; inf if it never does."""
    outside = ~(distance <= band)
    samples = np.where(outside.any(axis=0), len(outside) - outside[::-1].argmax(axis=0), 0)
    return np.where(outside[-1], np.inf, SAMPLE_TIME * samples)
